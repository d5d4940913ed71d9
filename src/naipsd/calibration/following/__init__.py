"""The energy scale of untagged runs, followed from each run to the next."""
