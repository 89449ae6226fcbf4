"""The lessons as one web page with the simulator in it, and the grading of their exercises.

See docs/lessons.md. The page runs these packages unchanged in Pyodide, through cli/browser.py.
"""

#: Where the archive of the simulator has the files that exercises and examples name.
LESSON_FOLDER, PLAYGROUND_FOLDER = "lessons", "playground"
