"""Usage: offline-work.py FOLDER COUNT. Makes that many random calls, of which many fail, and prints how many did."""
import os
import random
import sys

os.chdir(sys.argv[1])
count = int(sys.argv[2])
choose = random.Random(1)
folders = [f'd{number}' for number in range(count // 100)]
for folder in folders:
    os.makedirs(f'{folder}/kept')


def file():
    return f'{choose.choice(folders)}/f{choose.randrange(20)}'


def write():
    fd = os.open(file(), os.O_WRONLY | os.O_CREAT)
    os.pwrite(fd, b'x' * choose.randrange(1, 5000), choose.randrange(50_000))
    os.close(fd)


calls = [
    write,
    write,
    lambda: os.rename(file(), file()),
    lambda: os.link(file(), file()),
    lambda: os.unlink(file()),
    lambda: os.truncate(file(), choose.randrange(50_000)),
    lambda: os.chmod(file(), choose.choice([0o600, 0o644])),
    lambda: os.setxattr(file(), 'user.a', b'1', os.XATTR_CREATE),
    lambda: os.removexattr(file(), 'user.b'),
    lambda: os.rmdir(choose.choice(folders)),
]
failed = 0
for _ in range(count):
    try:
        choose.choice(calls)()
    except OSError:
        failed += 1
print(failed)
