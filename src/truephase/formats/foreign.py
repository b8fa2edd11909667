"""Name the formats that are recognised and not read, with the way round each."""

import re
import struct

from truephase.formats.c37.framing import OVERHEAD, check_word

_FILES = {
    b"\xd0\xcf\x11\xe0": "an old or locked Excel file. Save it as .xlsx or .csv.",
    b"\x89HDF\r\n": "an HDF5 file, which is not read. Export its table as Parquet or CSV.",
    b"MATLAB ": "a MATLAB file, which is not read. Export its table as Parquet or CSV.",
    b"7z\xbc\xaf": "a 7-Zip archive, which is not read. Unpack it.",
    b"Rar!\x1a": "a RAR archive, which is not read. Unpack it.",
    b"%PDF-": "a PDF document. Export the data as CSV.",
}
_INSTEAD = "which is not read. Set the device to IEEE C37.118 of 2005 or 2011."
_SYNC_2024 = re.compile(b"\xaa[%s]" % re.escape(bytes(kind << 4 | 3 for kind in range(16))))
_NTP_1995 = 2_997_993_600  # IEEE 1344 counts seconds from 1900, and is of 1995.
_SEARCHED_BYTES = 4096


def foreign_file(head: bytes) -> str | None:
    """Return why a file that begins so is refused, if it is of a known kind."""
    return next((text for mark, text in _FILES.items() if head.startswith(mark)), None)


def foreign_protocol(data: bytes) -> str | None:
    """Return why a stream that begins so is refused, if it is of a known protocol."""
    for match in _SYNC_2024.finditer(data, 0, _SEARCHED_BYTES):
        start = match.start()
        size = int.from_bytes(data[start + 2 : start + 4])
        if OVERHEAD <= size <= len(data) - start and not check_word(data[start : start + size]):
            return f"its frames are of IEEE C37.118.2-2024, {_INSTEAD}"
    if any(_begins_1344(data, start) for start in range(min(len(data), _SEARCHED_BYTES))):
        return f"its frames are of IEEE 1344, {_INSTEAD}"
    return None


def _begins_1344(data: bytes, start: int) -> bool:
    """Its data frames have no sync byte: a second, a sample count, and a status with the length."""
    seconds, sizes = list[int](), set[int]()
    while len(seconds) < 4 and start + 8 <= len(data):
        second, _, status = struct.unpack_from(">IHH", data, start)
        if second < _NTP_1995 or (size := status & 0x7FF) < 14:
            return False
        seconds.append(second)
        sizes.add(size)
        start += size
    return len(seconds) == 4 and len(sizes) == 1 and 0 <= seconds[-1] - seconds[0] <= 3
