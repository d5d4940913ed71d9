# Which untagged runs are pooled to follow the gain and the light.

# Choices: an untagged run is pooled with at most so many on each side of it on the sheet, and with no more
# once these hold so many bytes, which are some tens of thousands of events. A new run thus rescores few others.
MOST_NEIGHBOURS = 10
ENOUGH_BYTES = 200e6
UNTAGGED_IN_ORDER = in_sheet_order(UNTAGGED)
UNTAGGED_CONDITIONS = expand("results/conditions/{run}.json", run=UNTAGGED_IN_ORDER)
FOLLOWS_LINE = CONFIG.search.line_kev is not None
STORED_MODEL = MODEL if GIVEN_MODEL else []


def is_untagged(wildcards):
    return run_of(wildcards).kind == "untagged"


def is_not_untagged(wildcards):
    return not is_untagged(wildcards)


def follows_line(wildcards):
    return FOLLOWS_LINE and is_untagged(wildcards)


def neighbours_among(name, outwards):
    """The runs on one side that a run is pooled with. `outwards` starts with the nearest."""
    size_bytes = RUNS[name].size_bytes
    taken = []
    for neighbour in outwards[:MOST_NEIGHBOURS]:
        if size_bytes >= ENOUGH_BYTES:
            break
        taken.append(neighbour)
        size_bytes += RUNS[neighbour].size_bytes
    return taken


def surveys_around(name):
    """The surveys of a run and its neighbours, in the order of the sheet."""
    place = UNTAGGED_IN_ORDER.index(name)
    before = neighbours_among(name, UNTAGGED_IN_ORDER[:place][::-1])
    after = neighbours_among(name, UNTAGGED_IN_ORDER[place + 1 :])
    return expand("work/surveys/{run}.json", run=[*reversed(before), name, *after])


def surveys_of_neighbours(wildcards):
    return surveys_around(wildcards.run) if is_untagged(wildcards) else []


def surveys_of_first_runs(wildcards):
    return surveys_around(UNTAGGED_IN_ORDER[0]) if follows_line(wildcards) else []
