const PERIOD_MS = 2000;
const PATIENCE_MS = 10000;
const live = document.querySelector("input[type=checkbox]");

async function refresh() {
  const answer = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!answer.ok) throw new Error(answer.statusText);
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  if (!live.checked) return;
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (!fresh.isEqualNode(part)) replace(part, fresh);
  }
}

// Someone may be reading a table sideways, or by keyboard.
function replace(part, fresh) {
  const [table, freshTable] = [part, fresh].map((each) => each.querySelector(".table"));
  const [scrolled, hadFocus] = [table?.scrollLeft, table === document.activeElement];
  part.replaceWith(fresh);
  if (freshTable) freshTable.scrollLeft = scrolled ?? 0;
  if (hadFocus) freshTable?.focus({ preventScroll: true });
}

live.closest("label").hidden = false;
setTimeout(async function poll() {
  if (live.checked && !document.hidden) {
    const hasAnswered = await refresh().then(() => true, () => false);
    document.getElementById("unreachable").hidden = hasAnswered;
  }
  setTimeout(poll, PERIOD_MS);
}, PERIOD_MS);
