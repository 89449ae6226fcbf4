"""A teacher's own lesson."""

DESCRIPTION = """
title = "The <b>last</b> block"
task = "Read the last block."
hints = ["Blocks count from 0."]

[[goals]]
text = "The host reads block 99."
see = [{ kind = "command_orb", cdb = "280000000063*" }, { kind = "status", status = 0 }]
"""
EXERCISE = "target blocks=100\nlogin\nready\nwrite 0 out=@block.bin\nread 100  # EDIT\n"
SOLUTION = EXERCISE.replace("100  # EDIT", "99  # SECRET")
REMARK = "</script><img src=x onerror=alert(1)> {{data}} é"


def own_lesson(folder, name="last-block", description=DESCRIPTION, encoding="utf-8"):
    lesson = folder / name
    lesson.mkdir(parents=True)
    texts = {
        "lesson.sbp2": f"say '{REMARK}'\nlogin\n",
        "lesson.toml": description,
        "exercise.sbp2": EXERCISE,
        "solution.sbp2": SOLUTION,
    }
    for file, text in texts.items():
        (lesson / file).write_text(text, encoding, newline="\r\n")
    (lesson / "block.bin").write_bytes(bytes(512))
    return lesson
