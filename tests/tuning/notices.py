"""Notices of an imaginary town, some of them reprinted with changes. `story` is the true label."""

import json
import random
import re

_SENTENCES = (
    "The {place} on {street} will close for repairs from {day}, after {cause} damaged its roof.",
    "Work should take about {n} weeks, though {weather} could delay it until {month}.",
    "The council has set aside {n} thousand for the job, some of it raised by the {group}.",
    "Until then, the {group} will meet at the {place} every {day} evening.",
    "A survey in {month} found that {n} in every hundred households use the {place}.",
    "Buses will be sent along {street}, which adds some {n} minutes to the trip.",
    "Anyone who can spare an hour on {day} should leave a name at the {place}.",
    "Shopkeepers in {street} say that {weather} has already cost them {n} days of trade.",
    "Plans can be seen at the {place} until the end of {month}.",
    "It is the second time in {n} years that {cause} has shut {street}.",
    "Parking behind the {place} stays free, except on {day} mornings.",
    "Members of the {group} have asked for a public meeting before {month}.",
)
_CHOICES = {
    "place": "library, boathouse, corn exchange, swimming pool, old mill, ferry office, museum",
    "street": "Quarry Lane, Lantern Row, Orchard Street, Tanner's Walk, Weir Road, Chapel Hill",
    "day": "Monday, Tuesday, Wednesday, Thursday, Friday, Saturday",
    "cause": "a fallen oak, a burst pipe, the spring flood, a chimney fire, a runaway cart",
    "weather": "heavy rain, an early frost, thick fog, high wind",
    "month": "March, April, May, June, July, September, October, November",
    "group": "rowing club, brass band, chess circle, garden society, drama group, scouts",
    "n": ", ".join(map(str, range(2, 60))),
}
_SYNONYMS = {
    "about": "roughly",
    "close": "shut",
    "job": "work",
    "delay": "hold up",
    "found": "showed",
    "trip": "journey",
    "say": "complain",
    "Anyone": "Readers",
    "asked": "called",
    "stays": "remains",
    "seen": "studied",
    "meet": "gather",
    "spare": "give",
    "second": "third",
}


def notices(count, seed=0):
    generator = random.Random(seed)
    stories, records = [], []
    for number in range(count):
        if stories and generator.random() < 0.3:
            story = int(len(stories) * generator.random() ** 2)
            text = _reprinted(stories[story], generator)
        else:
            story, text = len(stories), _written(generator, 6)
            stories.append(text)
        paper = generator.choice(["courier", "gazette", "herald"])
        records.append({"id": f"{paper}/{number}", "paper": paper, "story": story, "text": text})
    return records


def write(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def _written(generator, sentences):
    chosen = sorted(generator.sample(_SENTENCES, sentences), key=_SENTENCES.index)
    return re.sub(
        r"\{(\w+)\}", lambda slot: generator.choice(_CHOICES[slot[1]].split(", ")), " ".join(chosen)
    )


def _reprinted(text, generator):
    zeal = generator.random()
    for word, synonym in _SYNONYMS.items():
        if generator.random() < zeal * 0.7:
            text = text.replace(f" {word} ", f" {synonym} ")
    return f"{text} {_written(generator, 1)}" if generator.random() < zeal * 0.5 else text
