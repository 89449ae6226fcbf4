"""The lessons as one web page with the simulator in it, and the grading of their exercises.

See docs/lessons.md. The page runs these packages unchanged in Pyodide, through cli/browser.py.
"""
