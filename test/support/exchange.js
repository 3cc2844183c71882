import { nameFromText } from '../../dist/base/names.js';
import { checked, native } from '../../dist/base/native.js';

const AT_FDCWD = -100;

/** RENAME_EXCHANGE, for a program on the server. */
export function exchangePaths(one, other) {
  checked(native().exchangeAt(AT_FDCWD, nameFromText(one), AT_FDCWD, nameFromText(other)));
}

/** Python functions for the calls that it lacks. `error` gives the name of the errno with which a call fails. */
export const PYTHON_CALLS = `
import ctypes
libc = ctypes.CDLL(None, use_errno=True)
def rename2(one, other, flags):
    if libc.renameat2(${AT_FDCWD}, one.encode(), ${AT_FDCWD}, other.encode(), flags): raise OSError(ctypes.get_errno(), one)
def exchange(one, other): rename2(one, other, 2)
def unnamed(folder, flags=0, mode=0o640): return os.open(folder, os.O_TMPFILE | os.O_RDWR | flags, mode)
def link(fd, path): os.link(f'/proc/self/fd/{fd}', path, src_dir_fd=fd, follow_symlinks=True)
def error(call, *args):
    try: call(*args)
    except OSError as failure: return errno.errorcode[failure.errno]
`;
