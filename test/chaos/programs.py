"""
The programs of the chaos test: programs.py ROLE FOLDER NAME SEED PAUSE_MS. Each repeats its step until its input
ends, and prints a line "fault ..." for anything wrong and a line "count ..." for each total.
"""
import collections
import ctypes
import errno
import glob
import mmap
import os
import random
import re
import select
import signal
import sqlite3
import struct
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress

from records import EXCUSED, RECORD_BYTES, check, fault, records

role, folder, name, seed, pause_ms = sys.argv[1:]
path = f'{folder}/{name}'
choose = random.Random(seed)
counts = collections.Counter()
# FALLOC_FL_PUNCH_HOLE, with the FALLOC_FL_KEEP_SIZE that it needs.
PUNCH_HOLE = 3
AT_FDCWD, RENAME_EXCHANGE = -100, 2
NO_ID = 0xFFFFFFFF


def steps(pace=1):
    """Faults strike once all programs have got here, so what comes before may rely on the link."""
    print('started', flush=True)
    while not select.select([0], [], [], choose.random() * pace * float(pause_ms) / 1000)[0]:
        counts['steps'] += 1
        yield counts['steps']


@contextmanager
def excusing():
    try:
        yield
    except OSError as error:
        counts['excused'] += 1
        if error.errno not in EXCUSED:
            fault(f'{role} on {path}: {error}')


@contextmanager
def opened(path, flags):
    fd = os.open(path, flags, 0o644)
    try:
        yield fd
    finally:
        os.close(fd)


def checked(offset, data, how):
    counts['bytes'] += len(data)
    return check(path, offset, data, how)


def size_in_records(fd):
    return os.fstat(fd).st_size // RECORD_BYTES


def size_to_map(fd):
    """Left to find the size itself, Python hides a failed fstat, and mmap then gives EINVAL."""
    return os.fstat(fd).st_size


def share_core():
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def plant():
    for file in name.split(','):
        with open(f'{folder}/{file}', 'wb') as output:
            output.write(records(file, 0, 10_000 if file.endswith('.large') else 1000))


def append():
    """The only writer of a log. A write that fails may have taken effect, so it is made again at the same place."""
    acknowledged = os.path.getsize(path) // RECORD_BYTES
    flags, count = os.O_APPEND, 0
    for _ in steps(0.2):
        with excusing(), opened(path, os.O_WRONLY | flags) as fd:
            count = choose.choice([1, 1, 1, 1, 1, 1, 2, 2, 5, 40]) if flags else count
            flags = 0
            written = os.pwrite(fd, records(name, acknowledged, count), acknowledged * RECORD_BYTES)
            acknowledged += written // RECORD_BYTES
            flags = os.O_APPEND if written == count * RECORD_BYTES else 0
            if choose.random() < 0.005:
                os.fsync(fd)
    with open(f"{os.environ['T']}/{name}.acknowledged", 'w') as note:
        note.write(str(acknowledged * RECORD_BYTES))


def line(writer, number):
    return b'%s %d %s\n' % (writer, number, b'.' * (number * 37 % 300))


def append_lines():
    """One of several writers of a log. It notes each line whose write succeeded."""
    with open(f"{os.environ['T']}/{name}.acknowledged", 'ab', buffering=0) as note:
        for number in steps(2):
            with excusing(), opened(path, os.O_WRONLY | os.O_APPEND) as fd:
                for text in [line(seed.encode(), 3 * number + index) for index in range(choose.randint(1, 3))]:
                    if os.write(fd, text) == len(text):
                        note.write(text)


def verify_lines():
    """Each acknowledged line must be in the log or in a conflict copy of it, whole, and at most once in each."""
    with open(f"{os.environ['T']}/{name}.acknowledged", 'rb') as note:
        missing = set(note)
    for file in glob.glob(f"{folder}/{name.replace('.', '*.')}"):
        with open(file, 'rb') as source:
            lines = collections.Counter(source)
        missing -= lines.keys()
        for text, count in lines.items():
            parts = re.match(rb'(\d+) (\d+) ', text)
            if not parts or text != line(parts[1], int(parts[2])) or count > 1:
                fault(f'a torn or repeated line: {count} in {file}: {text[:80]} ... {text[-40:]}')
                break
    if missing:
        fault(f'lost writes: {len(missing)} lines of {name}, such as {min(missing)[:40]}')


def rewrite():
    for version in steps():
        with excusing(), opened(path, os.O_WRONLY) as fd:
            size = size_in_records(fd)
            first = choose.randrange(size)
            os.pwrite(fd, records(name, first, min(size - first, choose.randrange(1, 300)), version), first * RECORD_BYTES)


def rewrite_mapped():
    for version in steps(4):
        with excusing(), opened(path, os.O_RDWR) as fd, mmap.mmap(fd, size_to_map(fd)) as mapped:
            first = choose.randrange(len(mapped) // RECORD_BYTES - 20)
            data = records(name, first, 20, version)
            start = first * RECORD_BYTES
            with memoryview(mapped) as view, view[start:start + len(data)] as target:
                copy_safely(data, target)
            mapped.flush()


def regrow():
    """A long file stays above the size from which a strict mount lets the kernel keep its pages."""
    least = 4500 if name.endswith('.long') else 0
    for version in steps(2):
        with excusing(), opened(path, os.O_WRONLY) as fd:
            size = choose.randrange(min(least, size_in_records(fd)), size_in_records(fd) + 1)
            os.ftruncate(fd, size * RECORD_BYTES)
            time.sleep(choose.random() * float(pause_ms) / 1000)
            os.pwrite(fd, records(name, size, max(0, least - size) + choose.randrange(1000), version), size * RECORD_BYTES)


def replace():
    for version in steps(4):
        with excusing():
            with open(f'{path}.new', 'wb') as file:
                file.write(records(name, 0, choose.randrange(1, 600), version))
            os.rename(f'{path}.new', path)


def exchange():
    """Puts a new version in place as an unnamed file and by an exchange, and falls back as programs do."""
    libc = ctypes.CDLL(None, use_errno=True)
    staged = f'{path}.new'
    for version in steps(4):
        content = records(name, 0, choose.randrange(1, 600), version)
        with excusing():
            with suppress(FileNotFoundError):
                os.remove(staged)
            try:
                with opened(folder, os.O_TMPFILE | os.O_WRONLY) as fd:
                    os.write(fd, content)
                    os.link(f'/proc/self/fd/{fd}', staged, src_dir_fd=fd, follow_symlinks=True)
            except OSError as error:
                if error.errno != errno.EOPNOTSUPP:
                    raise
                with open(staged, 'wb') as file:
                    file.write(content)
            if libc.renameat2(AT_FDCWD, staged.encode(), AT_FDCWD, path.encode(), RENAME_EXCHANGE) != 0:
                if ctypes.get_errno() != errno.EINVAL:
                    raise OSError(ctypes.get_errno(), 'renameat2')
                os.rename(staged, path)
            with open(path, 'rb') as file:
                if file.read() != content:
                    fault(f'a lost exchange: {path} is not version {version}')


def inherit_acls():
    """Gives a folder a new default ACL at each step. A file that is made next must have it."""
    # Under faults, makedirs would report a failed stat of the existing folder as EEXIST.
    os.makedirs(path, exist_ok=True)
    for step in steps(10):
        # The tag of each entry, its rights and its id: the owner, a user, the group, the mask and others.
        entries = [(1, 7, NO_ID), (2, 5, 10_000 + step), (4, 5, NO_ID), (16, 5, NO_ID), (32, 0, NO_ID)]
        encoded = [struct.pack('<HHI', *entry) for entry in entries]
        with excusing():
            for old in os.listdir(path):
                with suppress(FileNotFoundError):
                    os.remove(f'{path}/{old}')
            os.setxattr(path, 'system.posix_acl_default', struct.pack('<I', 2) + b''.join(encoded))
            with opened(f'{path}/{step}', os.O_CREAT | os.O_WRONLY) as fd:
                if encoded[1] not in os.getxattr(fd, 'system.posix_acl_access'):
                    fault(f'{path}/{step} has not inherited its ACL')


def swap():
    """Replaces a file that takes several fetches, and never changes it in place."""
    for version in steps(30):
        with open(f'{path}.new', 'wb') as file:
            file.write(records(name, 0, 10_000, version))
        os.rename(f'{path}.new', path)


def keep_open():
    """Reads both ends of a file with a pause between. They must be of one version, whatever has the name by then."""
    for _ in steps(10):
        with excusing(), opened(path, os.O_RDONLY) as fd:
            head = os.pread(fd, RECORD_BYTES, 0)
            time.sleep(choose.random() / 5)
            tail = os.pread(fd, RECORD_BYTES, 9_999 * RECORD_BYTES)
            if checked(0, head, 'read') and head[-6:] != tail[-6:]:
                fault(f'two versions in one open of {path}: {head} and {tail}')


def save():
    """Saves a large file with few changes, in place or by a rename, so that it is shipped as a delta."""
    for version in steps(30):
        content = bytearray(records(name, 0, 10_000))
        first = choose.randrange(9_000)
        changed = records(name, first, choose.randrange(1, 1000), version)
        content[first * RECORD_BYTES:first * RECORD_BYTES + len(changed)] = changed
        written = choose.choice([path, f'{path}.new'])
        with excusing():
            with open(written, 'wb') as file:
                file.write(content)
            if written != path:
                os.rename(written, path)


def copy():
    """Copies as cp does, so that the server makes the copy if the mount lacks the bytes. A failed copy is left."""
    for number in steps(20):
        place = f'{folder}/copies/{seed}-{number}'
        with excusing():
            os.mkdir(place)
            with opened(path, os.O_RDONLY) as source, opened(f'{place}/{name}', os.O_RDWR | os.O_CREAT) as target:
                while os.copy_file_range(source, target, 1 << 30):
                    pass
                checked(0, os.pread(target, 1 << 20, 0), 'a copy')
            os.remove(f'{place}/{name}')
            os.rmdir(place)


def punch():
    """The only user of a file, which must read as its model does, and have no data in what SEEK_DATA skips."""
    model = bytearray(400_000)
    with opened(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC) as fd:
        os.ftruncate(fd, len(model))
        libc = ctypes.CDLL(None, use_errno=True)
        for _ in steps(10):
            start = choose.randrange(len(model) - 1)
            length = min(choose.randrange(1, 100_000), len(model) - 1 - start)
            data = choose.choice([bytes(length), choose.randbytes(length)])
            model[start:start + length] = data
            if any(data):
                os.pwrite(fd, data, start)
            elif libc.fallocate(fd, PUNCH_HOLE, ctypes.c_long(start), ctypes.c_long(length)) != 0:
                fault(f'fallocate of {path}: {os.strerror(ctypes.get_errno())}')
            model[-1] = 1
            os.pwrite(fd, b'\1', len(model) - 1)
            with excusing():
                if any(model[start:os.lseek(fd, start, os.SEEK_DATA)]) or os.pread(fd, len(model), 0) != model:
                    fault(f'wrong bytes: {path} differs from its model')


def grow_folders():
    """Makes folders of files that each grow just once, so that no later change mends a lost invalidation."""
    waiting = []
    for number in steps(30 / float(pause_ms)):
        if len(waiting) < 40:
            batch = f'{path}/{seed}-{number}'
            os.mkdir(batch)
            for file in map(str, range(20)):
                with open(f'{batch}/{file}', 'wb') as output:
                    output.write(records(file, 0, 1))
                waiting.append((batch, file))
        batch, file = waiting.pop(choose.randrange(len(waiting)))
        with open(f'{batch}/{file}', 'ab') as output:
            output.write(records(file, 1, 1))


def list_folders():
    """Lists each new folder as soon as it shows, and is slow to take in the reply."""
    share_core()
    os.nice(19)
    listed = set()
    for _ in steps(0.2):
        with excusing():
            for batch in sorted(set(os.listdir(path)) - listed, key=lambda batch: -int(batch.split('-')[-1]))[:1]:
                listed.add(batch)
                os.listdir(f'{path}/{batch}')


def spin():
    share_core()
    print('started', flush=True)
    while not select.select([0], [], [], 0)[0]:
        sum(range(100_000))


def walk():
    os.nice(19)
    for _ in steps(20):
        command = choose.choice([['ls', '-l', folder], ['find', folder, '-maxdepth', '1', '-size', '+1'], ['stat', path]])
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)


def follow():
    """tail -f gives up at an I/O error, and is then started again."""
    for _ in steps(10):
        with excusing():
            offset = max(0, os.path.getsize(path) - 5000)
            command = ['tail', '-f', '-s', '0.002', '-c', f'+{offset + 1}', path]
            with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, bufsize=0) as tail:
                while 0 not in select.select([0, tail.stdout], [], [])[0]:
                    data, complained, _ = tail.stdout.read(1 << 16).partition(b'tail: ')
                    if not checked(offset, data, 'tail -f') or complained or not data:
                        break
                    offset += len(data)
                tail.kill()


def read():
    for _ in steps():
        with excusing(), opened(path, os.O_RDONLY) as fd:
            for _ in range(choose.randrange(1, 5)):
                offset = choose.choice([0, max(0, os.fstat(fd).st_size - choose.randrange(6000))])
                checked(offset, os.pread(fd, 40_000, offset), 'read')


def copy_safely(source, target):
    """Has the kernel copy up to 64 KiB, so that a mapped page which cannot be fetched gives an error and not SIGBUS."""
    output, into = os.pipe()
    try:
        os.write(into, source)
        return os.readv(output, [target])
    except OSError as error:
        raise OSError(errno.EIO, 'a page is missing') if error.errno == errno.EFAULT else error
    finally:
        os.close(output)
        os.close(into)


def read_mapped():
    for _ in steps():
        with excusing(), opened(path, os.O_RDONLY) as fd:
            with mmap.mmap(fd, size_to_map(fd), flags=mmap.MAP_PRIVATE, prot=mmap.PROT_READ) as mapped:
                for _ in range(3):
                    copy = bytearray(len(mapped))
                    count = copy_safely(mapped, copy)
                    checked(0, bytes(copy[:count]), 'a mapping')
                    time.sleep(0.002)


def tick():
    """Calls libc under a handled timer signal, since Python itself would hide EINTR."""
    libc = ctypes.CDLL(None, use_errno=True)
    buffer = ctypes.create_string_buffer(4096)

    def call(function, *args):
        result = getattr(libc, function)(*args)
        if result < 0:
            raise OSError(ctypes.get_errno(), f'{function}: {os.strerror(ctypes.get_errno())}')
        return result

    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    for version in steps(4):
        with excusing():
            fd = call('open', path.encode(), os.O_RDWR)
            try:
                call('write', fd, records(name, 0, 4, version), 4 * RECORD_BYTES)
                call('fsync', fd)
                count = call('read', fd, buffer, len(buffer))
                checked(4 * RECORD_BYTES, buffer.raw[:count], 'read')
            finally:
                os.close(fd)
    signal.setitimer(signal.ITIMER_REAL, 0)


def verify():
    for file in name.split(','):
        with open(f'{folder}/{file}', 'rb') as source:
            check(f'{folder}/{file}', 0, source.read(), 'the check point')


def note_commit(what):
    counts['commits'] += 1
    with open(f"{os.environ['T']}/{name}.commits", 'a') as note:
        print(what, file=note)


def git():
    def run(*args):
        result = subprocess.run(['git', '-C', path, *args], stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if result.returncode != 0:
            fault(f'git {args[0]} in {path}: {result.stderr!r}')
        return result.stdout.strip()

    for version in steps(20):
        file = str(choose.randrange(8))
        with open(f'{path}/{file}', 'wb') as output:
            output.write(records(file, 0, choose.randrange(1, 200), version))
        run('add', file)
        run('commit', '--allow-empty', '-qm', f'{seed} {version}')
        note_commit(run('rev-parse', 'HEAD'))


def sqlite():
    for version in steps(10):
        with closing(sqlite3.connect(path)) as database:
            with database:
                key = database.execute('insert into rows (body) values (?)', [records(name, 0, 50, version)]).lastrowid
            note_commit(key)
            for [body] in database.execute('select body from rows order by random() limit 3'):
                checked(0, body, 'a row')


globals()[role]()
for what, count in counts.items():
    print('count', what, count)
