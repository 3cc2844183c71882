"""Files whose every byte says where it belongs, so that any read can be checked by itself."""
import errno
import os
import zlib

# A power of two, so that no record spans two pages.
RECORD_BYTES = 32
# What a call may fail with while the server is away, or someone else replaces the file.
EXCUSED = {errno.EIO, errno.ESTALE, errno.ENOENT}


def record(name, index, version=0):
    head = b'%08x %08x ' % (zlib.crc32(name.encode()), index)
    return head + b'version %05d\n' % (version % 100_000)


def records(name, first, count, version=0):
    return b''.join(record(name, index, version) for index in range(first, first + count))


def first_wrong(name, offset, data):
    """The offset of the first record that is wrong, if any. A read that races a write may mix the digits of two versions."""
    first, skip = divmod(offset, RECORD_BYTES)
    count = -(-(skip + len(data)) // RECORD_BYTES)
    wanted = records(name, first, count)
    seen = bytearray(wanted[:skip] + data + wanted[skip + len(data):])
    for column in range(26, 31):
        seen[column::RECORD_BYTES] = bytes(seen[column::RECORD_BYTES]).translate(ANY_DIGIT)
    if seen == wanted:
        return None
    return first * RECORD_BYTES + next(at for at in range(len(seen)) if seen[at] != wanted[at])


ANY_DIGIT = bytes.maketrans(b'123456789', b'0' * 9)


def fault(text):
    os.write(1, f'fault {text}\n'.encode())


def check(path, offset, data, how):
    at = first_wrong(os.path.basename(path), offset, data)
    if at is not None:
        found = data[max(0, at - offset):][:40]
        fault(f'wrong bytes: {how} of {path} at {at}, in {len(data)} from {offset}: {found}')
    return at is None
