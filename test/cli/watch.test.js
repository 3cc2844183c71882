import { readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { eventually, MAIN, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';

async function watch(rig, path, ...flags) {
  const watcher = await startUntil(
    process.execPath,
    [MAIN, 'watch', `${rig.first.path}/${path}`, ...flags],
    /watching/,
  );
  rig.cleanups.push(() => watcher.stop('SIGKILL'));
  watcher.shows = (text) => eventually(() => watcher.output.replaceAll(`${rig.first.path}/`, '').includes(text));
  return watcher;
}

t.test('changes below a path are reported, wherever they are made and whether or not they are cached', async (t) => {
  const rig = await Rig.start(t, { files: { 'w/deep/er/f': '', 'w/doomed': '', 'other/f': '' }, mounts: 2 });
  const watcher = await watch(rig, 'w');
  const steps = {
    'echo x >$S/other/f; echo x >$S/w/deep/er/f': 'changed w/deep/er/f\n',
    'rm $M2/w/doomed': 'removed w/doomed\n',
    'echo x >$M/w/own': 'added w/own\n',
    'mkdir -p $T/a/b; touch $T/a/b/c; mv $T/a $S/w/': 'added w/a/\nadded w/a/b/\nadded w/a/b/c\n',
    'echo x >$S/w/a/b/c': 'changed w/a/b/c\n',
    "touch $S/w/$'\\e[2J\\n'": 'added w/\\x1b[2J\\x0a\n',
  };
  for (const [script, line] of Object.entries(steps))
    await t.resolves(
      rig.sh(script).then(() => watcher.shows(line)),
      script,
    );
  t.notMatch(watcher.output, /other/);
  t.equal(await rig.first.requestsDuring(() => rig.sh('sleep 1')), 0, 'it does not poll');

  await rig.first.goOffline();
  await rig.server.stop();
  await rig.sh('touch $S/w/deep/while-down');
  await rig.serve();
  rig.first.link.up();
  await t.resolves(watcher.shows('added w/deep/while-down\n'), 'it goes on after a gap');
});

t.test('a watch resumes from a position, and says so when it cannot', async (t) => {
  const rig = await Rig.start(t, { files: { 'w/f': '' } });
  const first = await watch(rig, 'w', '--json', '--position-file', `${rig.env.T}/position`);
  await rig.sh('mkdir $S/w/before');
  await first.shows('before');
  const line = JSON.parse(first.output.trim().split('\n').at(-1));
  t.hasStrict(line, { kind: 'added', path: `${rig.first.path}/w/before`, isFolder: true });
  await first.stop();
  await rig.sh('rm $S/w/f');
  await rig.first.remount();
  for (const flags of [
    ['--since', line.position],
    ['--position-file', `${rig.env.T}/position`],
  ]) {
    const resumed = await watch(rig, 'w', ...flags);
    await resumed.shows('removed w/f\n');
    t.notMatch(resumed.output, /before/);
    await resumed.stop();
  }
  await rig.server.stop();
  await rig.sh('rm -r $S/../state');
  await rig.serve();
  t.match(await rig.attempt(`jcfs sync $M; jcfs watch $M/w --since ${line.position}`), {
    status: 1,
    stderr: /cannot resume/,
  });
});

t.test('a position from before a path was watched is refused, although its neighbor was watched', async (t) => {
  const rig = await Rig.start(t, { files: { 'w/f': '', 'other/deep/f': '' } });
  const watcher = await watch(rig, 'w', '--json');
  await rig.sh('echo missed >$S/other/deep/f');
  t.match(await rig.attempt(`timeout 20 jcfs watch $M/other --since ${JSON.parse(watcher.output).position}`), {
    status: 1,
    stderr: /cannot resume/,
  });
});

t.test('a position is for its own path, and its file may have been saved in any encoding', async (t) => {
  const rig = await Rig.start(t, { files: { 'w/f': '', 'other/f': '' } });
  const file = `${rig.env.T}/position`;
  await watch(rig, 'other');
  const first = await watch(rig, 'w', '--position-file', file);
  await rig.sh('touch $S/w/before');
  await first.shows('before');
  await first.stop();
  const text = readFileSync(file, 'latin1');
  for (const flag of [`--since ${text}`, `--position-file ${file}`])
    t.match(await rig.attempt(`timeout 20 jcfs watch $M/other ${flag}`), { status: 1, stderr: /of another path/ });
  t.equal(readFileSync(file, 'latin1'), text);

  await rig.sh('touch $S/w/missed');
  const utf16 = () => Buffer.from(`\ufeff${text.trim()}\r\n`, 'utf16le');
  const forms = {
    'UTF-8 with a mark': `\ufeff${text}`,
    'UTF-16LE': utf16(),
    'UTF-16BE': utf16().swap16(),
    'without a path, as the first release wrote it': text.replace(/:\w+\n/, '\n'),
  };
  for (const [name, bytes] of Object.entries(forms)) {
    writeFileSync(file, bytes);
    const resumed = await watch(rig, 'w', '--position-file', file);
    await t.resolves(resumed.shows('added w/missed\n'), name);
    await resumed.stop();
  }
  writeFileSync(file, 'notes');
  t.match(await rig.attempt(`jcfs watch $M/w --position-file ${file}`), {
    status: 1,
    stderr: `${file} is not a position`,
  });
});

t.test('a file is watched by its name', async (t) => {
  const rig = await Rig.start(t, { files: { f: '', g: '' } });
  const watcher = await watch(rig, 'f');
  await rig.sh('echo x >$S/g; mv $S/g $S/f');
  await watcher.shows('added f\n');
  t.notMatch(watcher.output, /\/g/);
});

t.test('a folder is watched by its name', async (t) => {
  const rig = await Rig.start(t, { files: { 'w/f': '', 'w2/f': '' } });
  const watcher = await watch(rig, 'w');
  const steps = {
    'echo x >$S/w2/f; mv $S/w $S/old; touch $S/old/late': 'removed w\n',
    'mkdir $S/w; touch $S/w/first': 'added w/first\n',
    'rm -r $S/w; mkdir -p $S/w/d; touch $S/w/d/second': 'added w/d/second\n',
  };
  for (const [script, line] of Object.entries(steps)) await rig.sh(script).then(() => watcher.shows(line));
  t.notMatch(watcher.output, /late|w2\//);
});
