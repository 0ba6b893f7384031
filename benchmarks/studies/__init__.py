"""One module per study, found by its file name.

A study has a docstring that says what it measures, and a list `PARTS` of functions. Each takes a
`benchmarks.runner.Run` and yields `benchmarks.tables.Table`s, or paragraphs of Markdown.
"""
