/* The kernel without Python, for other compilers and CPUs. check_neon.py writes its input.
 *
 * driver PATH < input > rows. Each value of the input is a double, or an array after its size.
 */
#include <stdio.h>

#include "sketch/path.h"

static double number(void) {
    double value;
    if (fread(&value, sizeof value, 1, stdin) != 1) abort();
    return value;
}

static void *array(void) {
    size_t bytes = number();
    void *data = malloc(bytes + 1);
    if (fread(data, 1, bytes, stdin) != bytes) abort();
    return data;
}

static Method read_method(void) {
    Method method = {0};
    Layout *layout = &method.layout;
    layout->bins = number(), layout->bits = number(), layout->block = number();
    layout->scales = number(), layout->scale_bytes = number(), layout->row_bytes = number();
    layout->growth = number(), layout->least_items = number(), layout->typical_weight = number();
    layout->figures_at = number(), layout->fields_at = number();
    method.seed = *(uint64_t *)array(), method.independent = number();
    return method;
}

static Rules read_rules(void) {
    Rules rules = {.rewrites.hyphens = true, .scatter = 0x9E3779B97F4A7C15};
    rules.shingle = number(), rules.weighting = number();
    rules.characters.entries = array(), rules.characters.replacements = array();
    rules.characters.cases = array();
    rules.listed.slots = array(), rules.listed.multiplier = *(uint64_t *)array();
    return rules;
}

static Document read_one(Field *fields) {
    Document document = {.end_field = number()};
    for (Field *field = fields; field < fields + document.end_field; field++) {
        field->weight = number(), field->text.length = number();
        field->text.width = number(), field->text.data = array();
    }
    document.given.count = number();
    document.given.hashes = array(), document.given.weights = array();
    return document;
}

int main(int count, char **arguments) {
    const Path *path = count == 2 ? find_path(arguments[1]) : NULL;
    if (!path) return fputs("no such path\n", stderr), 1;
    const Method method = read_method();
    const Rules rules = read_rules();
    const bool with_facts = number(), with_routes = number();
    Scratch scratch = {0};
    for (size_t left = number(); left; left--) {
        Field fields[16] = {0};
        Document document = read_one(fields);
        const Documents documents = {&rules, fields, &document, 1};
        uint8_t *row = calloc(method.layout.row_bytes, 1);
        uint64_t route;
        Facts facts, *wanted = with_facts ? &facts : NULL;
        if (path->sketch_document(&method, &scratch, &documents, 0, row, wanted, &route)) abort();
        fwrite(row, 1, method.layout.row_bytes, stdout);
        if (wanted) putchar(FACTS_MARK), fwrite(&facts, sizeof facts, 1, stdout);
        if (with_routes) fwrite(&route, sizeof route, 1, stdout);
    }
}
