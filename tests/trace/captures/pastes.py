"""What mailers, web pages and archivers do to a log."""

import base64
import bz2
import gzip
import html
import io
import lzma
import quopri
import re
import tarfile
import textwrap
import zipfile

HEADERS = "From: a@example.org\nSubject: my disk\nMIME-Version: 1.0\n"


def wrapped(text, width, end="\n"):
    options = {"break_long_words": False, "break_on_hyphens": False}
    lines = (end.join(textwrap.wrap(line, width, **options)) for line in text.splitlines())
    return "\n".join(lines) + "\n"


def zipped(method=zipfile.ZIP_DEFLATED, **files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        files = {"logs/": "", "__MACOSX/._log": "resource fork"} | files
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return packed.getvalue()


def tarred(mode="w", **files):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode=mode) as archive:
        for name, data in files.items():
            (member := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


def multipart(kind, *parts):
    body = "".join(f"--cut\n{part}\n" for part in parts)
    return f"{HEADERS}Content-Type: multipart/{kind}; boundary=cut\n\n{body}--cut--\n"


def attachment(data):
    return (
        "Content-Type: application/octet-stream; name=log.gz\nContent-Transfer-Encoding: base64\n\n"
        + base64.encodebytes(gzip.compress(data, mtime=0)).decode()
    )


PASTES = {
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "zero-width spaces": lambda text: re.sub("([,:=])", "\\1\u200b", "\u200b" + text),
    "typography": lambda text: text.replace("->", "\u2192").replace("0x", "0\xd7"),
    "pre": lambda text: f'<pre class="log"><code>{html.escape(text).rstrip()}</code></pre>',
    "br": lambda text: html.escape(text).replace("\n", "<br>").replace("  ", "&nbsp; "),
    "fence": lambda text: f"My log:\n```text\n{text}```\nAny ideas?\n",
    "fence on the line": lambda text: f"```{text.rstrip()}```",
    "forum": lambda text: f"[CODE]{text}[/CODE]",
    "forum fonts": lambda text: f"[FONT=Courier New][SIZE=2]{text.rstrip()}[/SIZE][/FONT]",
    "colour": lambda text: re.sub("(?m)^(.{15})", "\x1b[32m\\1\x1b[0m", text),
    "wrapped and quoted": lambda text: textwrap.indent(wrapped(text, 72) + "Why?\n", "> > "),
    "plain mail": lambda text: f"{HEADERS}\nHello,\n{text}",
    "flowed": lambda text: (
        f"{HEADERS}Content-Type: text/plain; format=flowed\n\n" + wrapped(text, 30, " \n")
    ),
    "flowed anywhere": lambda text: (
        f"{HEADERS}Content-Type: text/plain; format=flowed; delsp=yes\n\n"
        + re.sub("(?m)^(?=.)", " ", re.sub("(.{19})(?=.)", "\\1 \n", text))
    ),
    "quoted-printable": lambda text: (
        f"From a Thu Jan  1 00:00:00 2009\n{HEADERS}Content-Transfer-Encoding: quoted-printable\n\n"
        + quopri.encodestring(text.encode()).decode()
    ),
    "text and HTML": lambda text: multipart(
        "alternative", f"\n{text}", f"Content-Type: text/html\n\n<pre>{html.escape(text)}</pre>"
    ),
}
PACKINGS = {
    "gzip": gzip.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": bz2.compress,
    "zip": lambda data: zipped(log=data),
    "tar": lambda data: tarred(log=data),
    "tar.gz": lambda data: tarred("w:gz", log=data),
    "gz in zip": lambda data: zipped(log=gzip.compress(data, mtime=0)),
    "attachment": lambda data: multipart("mixed", attachment(data)).encode(),
}
