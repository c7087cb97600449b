"""First bytes that show a file not to be raw samples."""

import codecs
import re

from sdrwsn._errors import InputError

HEAD_BYTES = 4096

_UNPACK = "unpack it first"
_NOT_IQ = "name the IQ recording itself"
_EXPORT = "export its samples as SigMF, .npy or raw"
_TO_CSV = "save the sheet as CSV"
_TO_WAV = "convert it to WAV"
_ZIP = rb"PK(\x03\x04|\x05\x06)"
_TAR = rb".{257}ustar[\0 ]"
# Each has at least four fixed bytes, so that samples do not match by chance.
_OTHER_FORMATS = (
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the file with git lfs pull"),
    (rb"# Created by Octave", "in Octave's text format", "save it with save -v7"),
    (rb"Octave-1-[LB]", "in Octave's binary format", "save it with save -v7"),
    (_ZIP + rb".*(xl/|\[Content_Types\])", "an Excel (.xlsx) or other Office file", _TO_CSV),
    (_ZIP + rb".*opendocument", "an OpenDocument file", _TO_CSV),
    (rb"\xd0\xcf\x11\xe0", "an Excel (.xls) or other Office file", _TO_CSV),
    (_ZIP, "a zip archive that cannot be read as SigMF or .npz", _UNPACK),
    (_TAR, "a tar archive with no SigMF recording", _UNPACK),
    (rb"\x1f\x8b\x08[\0\x08]", "compressed with gzip more than once", _UNPACK),
    (rb"\xfd7zXZ\0", "compressed with xz", _UNPACK),
    (rb"\x5d\0\0..\xff{8}\0", "compressed with LZMA", _UNPACK),
    (rb"BZh[1-9]1AY&SY", "compressed with bzip2 (bz2)", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard (zstd)", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip (7z) archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n", "an HDF5 file", _EXPORT),
    (rb"BLUE(EEEI|IEEE)", "a MIDAS BLUE file", _EXPORT),
    (rb"TDS[mh].{4}[\x68\x69]\x12", "a LabVIEW TDMS file", _EXPORT),
    (rb"\{TYPE: ?SMU-", "a Rohde & Schwarz waveform", _EXPORT),
    (rb"ZIQ_", "a SatDump ZIQ file", _EXPORT),
    (rb"PAR1\x15", "a Parquet file", _EXPORT),
    (rb"SQLite format 3", "an SQLite database", _EXPORT),
    (rb"\x80[\x04\x05]\x95...\0{5}|\x80[\x02\x03]cnumpy", "a Python pickle", _EXPORT),
    (rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.{4}\x4d\x3c", "a pcap packet capture", _EXPORT),
    (rb"fLaC", "a FLAC file", _TO_WAV),
    (rb"OggS\0", "an Ogg file", _TO_WAV),
    (rb"ID3[\x02-\x04]\0", "an MP3 file", _TO_WAV),
    (rb"FORM.{4}AIF[FC]", "an AIFF file", _TO_WAV),
    (rb"riff\x2e\x91\xcf\x11", "a Wave64 file", _TO_WAV),
    (rb"RIFX.{4}WAVE", "a big-endian WAV (RIFX) file", "save it little-endian"),
    (rb"RIFF.{4}(AVI |WEBP)|.{4}ftyp", "a video or an image", _NOT_IQ),
    (rb"\x89PNG\r\n", "a PNG image", _NOT_IQ),
    (rb"\xff\xd8\xff.{3}(JFIF|Exif)", "a JPEG image", _NOT_IQ),
    (rb"GIF8[79]a", "a GIF image", _NOT_IQ),
    (rb"%PDF-", "a PDF document", _NOT_IQ),
    (rb"\x7fELF[\x01\x02]", "an ELF program", _NOT_IQ),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)", "an XML or HTML page", _NOT_IQ),
    (rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[\w:. -]{2,}"\s*:', "JSON", _NOT_IQ),
    (rb"\[\[[-+\d.eE, ]{3,200}\], ?\[", "a JSON list", "save a line for each sample"),
)
_BYTE_ORDER_MARKS = {  # That of UTF-32 starts with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def is_zip(head: bytes) -> bool:
    """Office files are left out: they are refused by their own name."""
    return head.startswith(b"PK\x03\x04") and not re.search(rb"\[Content_Types\]|opendoc", head)


def is_tar(head: bytes) -> bool:
    return bool(re.match(_TAR, head, re.DOTALL))


def refuse_other_formats(label: str, head: bytes) -> None:
    for pattern, what, remedy in _OTHER_FORMATS:
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{label}: is {what}; {remedy}")


def text_encoding(head: bytes) -> str | None:
    """None unless `head` is text. "utf-8" stands for any encoding with ASCII's digits."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)]
    for encoding in (*marked, "utf-8", "utf-16-le", "utf-16-be"):
        if _is_text(head.decode(encoding, "replace")):
            return encoding
    return None


def _is_text(text: str) -> bool:
    """Clean lines that are mostly ASCII; or, with some damage or on one line, mostly numbers."""
    if len(text) < 4:
        return False
    has_controls = re.search(r"[\0-\x08\x0e-\x19\x1c-\x1f\x7f]", text)
    is_mostly_ascii = 2 * len(text.encode("ascii", "ignore")) > len(text)
    if (
        not has_controls
        and is_mostly_ascii
        and re.search(r"\w", text)
        and re.search("[\r\n]", text)
    ):
        return True
    numeric = sum(map(len, re.findall(r"[-+\d.,;eEij()\" \t\r\n]+", text, re.ASCII)))
    return numeric > 0.9 * len(text) and bool(re.search(r"\d[ij)]*[,; \t\r\n]", text))
