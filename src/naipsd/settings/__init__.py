"""The typed configuration and run sheet; light enough to import while parsing the Snakefile."""
