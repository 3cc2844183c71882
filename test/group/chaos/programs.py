"""programs.py ROLE FOLDER NAME SEED [MODEL]: works in a mount until its input ends, and prints a line of JSON for each step."""
import fcntl, json, os, random, select, sys, time

role, folder, name, seed = sys.argv[1:5]
rng = random.Random(seed)
WIDTH = 16


def steps(pause):
    number = 0
    while not select.select([sys.stdin], [], [], rng.uniform(0, 2 * pause))[0]:
        number += 1
        yield number


def report(**fields):
    print(json.dumps(fields), flush=True)


def write(path, data, flags=0, offset=None, syncs=False):
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | flags, 0o644)
    try:
        assert (os.write(fd, data) if offset is None else os.pwrite(fd, data, offset)) == len(data)
        if syncs:
            os.fsync(fd)
    finally:
        os.close(fd)


def save(path, data, syncs):
    write(path + '.new', data, os.O_TRUNC, syncs=syncs)
    os.rename(path + '.new', path)


def journal():
    """Makes each change in a local folder too, which the export must equal in the end."""
    model = sys.argv[5]
    for number in steps(0.04):
        found = sorted((top[len(model):], files) for top, _, files in os.walk(model + '/tree'))
        folders = [top for top, _ in found]
        files = sorted(f'{top}/{each}' for top, some in found for each in some if each[0] == 'f')
        new_file, new_folder = (f'{rng.choice(folders)}/{kind}{number}' for kind in 'fd')
        file, other = (rng.choice(files or [new_file]) for _ in range(2))
        inner, offset = rng.choice(folders[1:] or [new_folder]), rng.randrange(20_000)
        data = rng.randbytes(rng.choice([10, 100, 5000] * 10 + [300_000]))
        syncs = rng.random() < 0.05
        changes = {
            'create': lambda at: write(at + new_file, data, os.O_EXCL, syncs=syncs),
            'append': lambda at: write(at + file, data, os.O_APPEND, syncs=syncs),
            'overwrite': lambda at: write(at + file, data, offset=offset, syncs=syncs),
            'save': lambda at: save(at + file, data, syncs),
            'truncate': lambda at: os.truncate(at + file, offset),
            'chmod': lambda at: os.chmod(at + file, 0o600 | offset & 0o77),
            'rename': lambda at: os.rename(at + file, at + (new_file if offset % 2 else other)),
            'link': lambda at: os.link(at + file, at + new_file),
            'unlink': lambda at: os.unlink(at + file),
            'mkdir': lambda at: os.mkdir(at + new_folder),
            'move': lambda at: os.rename(at + inner, at + new_folder),
            'rmdir': lambda at: os.rmdir(at + inner),
        }
        kind = rng.choice(list(changes))
        if len(files) > 60 and kind in ('create', 'link'):
            kind = 'unlink'
        if len(folders) > 12 and kind == 'mkdir':
            kind = 'rmdir'
        for change in changes[kind], lambda at: write(at + '/lines', b'%d %s\n' % (number, kind.encode()), os.O_APPEND):
            try:
                change(model)
            except OSError:
                continue
            change(folder)
        report(kind=kind, file=file, other=other, new_file=new_file, new_folder=new_folder, inner=inner, number=number)


def registers():
    for number in steps(0.04):
        call = {'kind': rng.choice(['read', 'write']), 'file': f'register{rng.randrange(3)}', 'start': time.monotonic()}
        if call['kind'] == 'write':
            call['value'] = f'{name}-{number}'
        try:
            with open(f'{folder}/{call["file"]}', 'r+b', buffering=0) as file:
                if call['kind'] == 'write':
                    file.write(call['value'].ljust(WIDTH).encode())
                else:
                    call['value'] = file.read(WIDTH).decode().strip() or 0
        except OSError as error:
            call['failed'] = str(error)
        report(**call, end=time.monotonic())


def counter():
    for _ in steps(0.1):
        step = {'kind': 'write', 'start': time.monotonic()}
        try:
            with open(f'{folder}/counter', 'r+b', buffering=0) as file:
                fcntl.lockf(file, fcntl.LOCK_EX)
                value = int(file.read(WIDTH) or 0) + 1
                time.sleep(rng.uniform(0, 0.1))
                os.pwrite(file.fileno(), b'%16d' % value, 0)
                step['value'] = value
        except OSError as error:
            step['failed'] = str(error)
        report(**step)


{'journal': journal, 'registers': registers, 'counter': counter}[role]()
