import { chmodSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { ERRNOS } from '../../dist/base/errnos.js';
import { codeOfErrorString } from '../../dist/styx/error-strings.js';
import { hideControlTree, speakOnly } from '../support/foreign.js';
import { Rig } from '../support/rig.js';
import { plant } from '../support/scratch.js';
import { attach, openFile, startRelay } from '../support/styx.js';

/** Node has no name for the last two. */
const CODES =
  'EDQUOT ENOSPC EROFS EFBIG EPERM EACCES EMLINK ELOOP ETXTBSY ENAMETOOLONG EXDEV EOVERFLOW EUCLEAN ENOKEY'.split(' ');

/** Makes each of the calls fail on the server with each of the errnos, and prints those that give another. */
const PROGRAM = `
root, chosen, codes = sys.argv[1], sys.argv[2].split(), sys.argv[3].split()
def opened(flags, work, name='file'):
    fd = os.open(name, flags)
    try:
        work(fd)
        os.fsync(fd)
    finally: os.close(fd)
calls = {
    'lookup': ('child', lambda: os.stat('sub/closed')),
    'list': ('names', lambda: os.listdir('sub')),
    'read': ('read', lambda: opened(os.O_RDONLY, lambda fd: os.pread(fd, 1, 200000), 'large')),
    'open': ('open', lambda: opened(os.O_WRONLY, lambda fd: os.write(fd, b'x'))),
    'write': ('write', lambda: opened(os.O_WRONLY, lambda fd: os.write(fd, b'y'))),
    'truncate': ('truncate', lambda: opened(os.O_WRONLY, lambda fd: os.ftruncate(fd, 1))),
    'create': ('create', lambda: opened(os.O_WRONLY | os.O_CREAT, id, 'new')),
    'mkdir': ('create', lambda: os.mkdir('folder')),
    'symlink': ('create', lambda: os.symlink('file', 'symlink')),
    'link': ('link', lambda: os.link('file', 'link')),
    'unlink': ('unlink', lambda: os.unlink('file')),
    'rename': ('rename', lambda: os.rename('file', 'moved')),
    'chmod': ('change', lambda: os.chmod('file', 0o600)),
    'setxattr': ('setXattr', lambda: os.setxattr('file', 'user.a', b'b')),
}
def fail(text):
    with open(os.environ['T'] + '/next', 'w') as file: file.write(text)
    os.rename(os.environ['T'] + '/next', os.environ['T'] + '/fault')
for name in chosen:
    for code in codes:
        os.chdir(f'{root}/{name}-{code}')
        os.stat('file')
        method, call = calls[name]
        fail(f'{method} {getattr(errno, code)}')
        got = 'success'
        try: call()
        except OSError as error: got = errno.errorcode[error.errno]
        fail('')
        if got != code: print(name, code, got)
`;

const CHANGES = 'open write truncate create mkdir symlink link unlink rename chmod setxattr';
const SOME_CODES = ['EDQUOT', 'ETXTBSY', 'EUCLEAN'];
const MOUNTS = [
  { flags: ['--coherence', 'strict'], calls: `read ${CHANGES}`, codes: SOME_CODES },
  { flags: ['--coherence', 'close-to-open'], calls: `list ${CHANGES}`, codes: SOME_CODES },
  { flags: ['--coherence', 'none'], calls: `lookup list read ${CHANGES}`, codes: SOME_CODES },
  { flags: ['--coherence', 'none', '--driver', 'fuse-native'], calls: `lookup list ${CHANGES}`, codes: SOME_CODES },
  { flags: ['--coherence', 'none'], calls: 'lookup', codes: ['EACCES'], disguise: hideControlTree },
  {
    flags: ['--coherence', 'none'],
    calls: 'write unlink',
    codes: CODES,
    disguise: (link) => speakOnly(link, '9P2000'),
  },
  // A change returns before the server has it, so its fsync gets the errno.
  { flags: ['--prefetch', 'off'], calls: 'list open write truncate create', codes: SOME_CODES },
  { flags: ['--prefetch', 'off', '--driver', 'fuse-native'], calls: 'list write create', codes: SOME_CODES },
];

t.test("an errno of the server's filesystem reaches the program", async (t) => {
  const rig = new Rig(t);
  const fail = (text) => writeFileSync(`${rig.env.T}/fault`, text);
  fail('');
  await rig.serve([], { main: fileURLToPath(new URL('failing-main.js', import.meta.url)) });

  for (const [index, { flags, calls, codes, disguise }] of MOUNTS.entries()) {
    for (const folder of calls.split(' ').flatMap((call) => codes.map((code) => `${index}/${call}-${code}`))) {
      const large = folder.includes('/read-') ? '.'.repeat(300_000) : '';
      plant(rig.export, { [`${folder}/file`]: 'old', [`${folder}/large`]: large, [`${folder}/sub/closed`]: '' });
      chmodSync(`${rig.export}/${folder}/sub`, folder.includes('/lookup-') ? 0o600 : 0o755);
    }
    const client = await rig.addClient(flags);
    disguise?.(client.link);
    await client.mount();
    const wrong = await rig.python(PROGRAM, `${client.path}/${index}`, calls, codes.join(' '));
    t.equal(wrong, '', `${flags.join(' ')}: ${calls}`);
    if (index === 1) {
      const seek = `print(os.lseek(os.open(sys.argv[1], os.O_RDONLY), 0, os.SEEK_HOLE))`;
      t.equal(
        await rig.python(seek, `${client.path}/1/list-EDQUOT/file`),
        '3',
        'without a journal, a file is all data',
      );
    }
    await client.umount();
  }

  plant(rig.export, { stock: 'old' });
  const ports = { serve: rig.port };
  for (const mode of ['strict', 'none']) ports[`relay ${mode}`] = (await startRelay(rig, '--coherence', mode)).port;
  for (const [title, port] of Object.entries(ports)) {
    for (const dialect of ['9P2000.L', '9P2000.u', '9P2000']) {
      const client = await attach(t, port, { dialect });
      const [fid, got] = [await openFile(client, 'stock', 1), []];
      for (const code of CODES) {
        fail(`write ${ERRNOS[code][0]}`);
        got.push(await client.write(fid, 0, Buffer.from('x')).catch((error) => error.code));
        fail('');
      }
      t.same(got, CODES, `${title} in ${dialect}`);
    }
  }
});

t.test('an error string gives its errno', async (t) => {
  const texts = ['open /a: b: Disk quota exceeded', 'file name too long', 'file system full', 'no idea'];
  t.same(texts.map(codeOfErrorString), ['EDQUOT', 'ENAMETOOLONG', 'ENOSPC', 'EIO']);
});
