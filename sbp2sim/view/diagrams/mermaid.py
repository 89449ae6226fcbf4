"""Text that stays text in a Mermaid diagram."""

import re

from sbp2sim.text import printable

# A colon is safe only before a space, and not where it could end Mermaid's "wrap:" or "style...:".
_SPECIAL = re.compile(r"[^\w ,.()/=+'!?:-]|:(?! )|(?<=wrap):|(?<!\w)_|_(?!\w)|__", re.IGNORECASE)


def plain(text: str) -> str:
    """`text` with all that Mermaid, Markdown or HTML would read written as entity codes."""

    def codes(found: re.Match[str]) -> str:
        return "".join(f"#{ord(letter)};" for letter in found[0])

    return _SPECIAL.sub(codes, printable(text))
