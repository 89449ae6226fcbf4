"""A saved mail or mailbox as its decoded text and its attachments."""

import re
from typing import TYPE_CHECKING

from configrom.files.text import decode_text

if TYPE_CHECKING:
    from email.message import Message

#: The name that stands for a mail's text among its attachments.
BODY = "the mail's text"

_FIRST_HEADER = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:From \S+ .*\n)?(?:From|To|Subject|Date|Received|Return-Path|Delivered-To"
    rb"|Message-ID|MIME-Version|Content-[\w-]+|X-[\w-]+|ARC-[\w-]+|DKIM-Signature):[ \t]",
    re.IGNORECASE,
)
_ENCODED = re.compile(
    rb"^Content-Transfer-Encoding:\s{0,9}(?:quoted-printable|base64)"
    rb"|^Content-Type:\s{0,9}multipart/|[;\s]format=\"?flowed",
    re.IGNORECASE | re.MULTILINE,
)
_NEXT_MAIL = re.compile(rb"^From \S+ .*\n(?=[\w-]+:)", re.MULTILINE)
_FLOWED_LINE = re.compile(r"(>*) ?(.*)")


def is_mail(head: bytes) -> bool:
    """Whether a file that starts with these bytes begins with a mail's headers."""
    return bool(_FIRST_HEADER.match(head))


def mail_parts(data: bytes) -> list[tuple[str, bytearray]] | None:
    """The text of the mails in `data`, as UTF-8, and then each attachment with its name.

    The result is None if the mails are plain text already. Reading those as they are keeps their
    line numbers.
    """
    if not _ENCODED.search(data):
        return None
    import email

    texts, attachments = [], []
    for mail in _NEXT_MAIL.split(data.removeprefix(b"\xef\xbb\xbf")):
        for part in _leaves(email.message_from_bytes(mail)):
            content = part.get_payload(decode=True)
            if not isinstance(content, bytes) or "signature" in part.get_content_subtype():
                continue
            name = _parameter(part, "filename", "content-disposition") or _parameter(part, "name")
            if name or part.get_content_maintype() not in ("text", "multipart"):
                attachments.append((name or "an attachment", bytearray(content)))
            else:
                texts.append(_text(part, content))
    # The blank line keeps a quoted header at the start from being taken for another mail's.
    text = "\n".join(texts)
    body = ("\n" + text if is_mail(text[:999].encode(errors="replace")) else text).encode(
        errors="replace"
    )
    return [(BODY, bytearray(body))] * bool(text.strip()) + attachments


def _leaves(message: "Message") -> list["Message"]:
    """The parts that have content. Of alternative forms of one text, the plainest is taken."""
    if not message.is_multipart():
        return [message]
    parts: list[Message] = message.get_payload()  # type: ignore[assignment]
    if message.get_content_subtype() == "alternative":
        # Apple Mail keeps the attachments inside the last form.
        others = [leaf for part in parts[1:] for leaf in _leaves(part)]
        parts = parts[:1] + [leaf for leaf in others if leaf.get_content_type() != "text/html"]
    return [leaf for part in parts for leaf in _leaves(part)]


def _parameter(part: "Message", name: str, header: str = "content-type") -> str:
    try:
        value = part.get_param(name, "", header)
    except (TypeError, ValueError):  # a damaged continuation of RFC 2231
        return ""
    text = value[2] if isinstance(value, tuple) else value
    return text.encode(errors="replace").decode()


def _text(part: "Message", content: bytes) -> str:
    text = decode_text(content)
    if _parameter(part, "format").lower() != "flowed":
        return text
    # RFC 3676: a line that ends in a space goes on in the next one of the same quoting depth.
    drop_space = _parameter(part, "delsp").lower() == "yes"
    pieces: list[str] = []
    open_quote = None
    for quote, line in (_FLOWED_LINE.findall(line)[0] for line in text.split("\n")):
        if quote != open_quote:
            pieces.append(f"\n{quote} " if quote else "\n")
        flows = line.endswith(" ") and line != "-- "
        pieces.append(line[:-1] if flows and drop_space else line)
        open_quote = quote if flows else None
    return "".join(pieces)[1:]
