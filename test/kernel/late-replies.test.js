import t from 'tap';
import { Rig } from '../support/rig.js';

const [FOLDERS, FILES] = [12, 15];

t.test('files that grow while a starved program lists them have their new sizes after sync', async (t) => {
  const paths = Array.from({ length: FOLDERS * FILES }, (_, index) => `d${index % FOLDERS}/f${index}`);
  const rig = await Rig.start(t, { files: Object.fromEntries(paths.map((path) => [path, 'x'])) });
  // The cache then has every listing, and the kernel none.
  await rig.sh('ls -lR $M');
  await rig.first.remount();
  await rig.python(`
import subprocess, time
core = {max(os.sched_getaffinity(0))}
def start(script):
    def prepare(): os.sched_setaffinity(0, core)
    return subprocess.Popen([sys.executable, '-c', script], preexec_fn=prepare, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
lister = start('''
import os, sys
os.nice(19)
for line in sys.stdin:
    fd = os.open(line.strip(), os.O_RDONLY)
    os.write(1, b'.')
    os.listdir(fd)
    os.write(1, b'.')''')
loops = [start('while True: pass') for _ in range(3)]
try:
    for folder in os.listdir(S):
        lister.stdin.write(f'{M}/{folder}\\n'.encode())
        lister.stdout.read(1)
        for _ in range(30):
            for name in os.listdir(f'{S}/{folder}'):
                with open(f'{S}/{folder}/{name}', 'a') as file: file.write('x')
            time.sleep(0.001)
        lister.stdout.read(1)
finally:
    for child in [lister, *loops]: child.kill(); child.wait()`);
  const sizes = (folder) => rig.sh(`cd ${folder}; stat -c '%n %s' ${paths.join(' ')}`);
  await rig.first.sync();
  t.equal(await sizes('$M'), await sizes('$S'));
});
