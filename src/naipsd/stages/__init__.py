"""One thin script per rule: open the inputs, call the library, write the outputs."""
