import { spawn } from 'node:child_process';
import { readdirSync, readlinkSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import t from 'tap';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';

/** For each line of input, prints the distinct bytes in the part of its data and of its library's that the line names. */
const PROGRAM = `
#include <stdio.h>
extern const char own[], shared[];
static void show(const char *data, int part) {
  char last = 0;
  for (int at = 0; at < PART; at += 4096) if (data[part * PART + at] != last) putchar(last = data[part * PART + at]);
}
int main(void) {
  for (int part; puts(""), fflush(stdout), scanf("%d", &part) == 1;) show(own, part), show(shared, part);
}`;
const PART_BYTES = 1 << 20;
const data = (name, letter) =>
  `.section .rodata\n.globl ${name}\n${name}: .fill ${3 * PART_BYTES},1,'${letter}'\n.section .note.GNU-stack,"",%progbits\n`;

/** Opens the files, and prints the size and the distinct bytes of each when it gets a line. */
const READER = `
import os, sys
fds = [os.open(path, os.O_RDONLY) for path in sys.argv[1:]]
print(flush=True)
for _ in sys.stdin:
    contents = [os.pread(fd, 1 << 24, 0) for fd in fds]
    print(*(f'{len(each)}{bytes(set(each)).decode()}' for each in contents), flush=True)`;

/** Builds $T/a and $T/b, whose data is all that letter. */
async function build(rig) {
  writeFileSync(`${rig.env.T}/main.c`, PROGRAM);
  for (const letter of 'ab') {
    for (const name of ['own', 'shared']) writeFileSync(`${rig.env.T}/${name}.s`, data(name, letter));
    await rig.sh(`cd $T; mkdir ${letter}; gcc -shared -Wl,--build-id -o ${letter}/libdata.so shared.s
      gcc -fPIC -DPART=${PART_BYTES} -Wl,--build-id -o ${letter}/program main.c own.s -L${letter} -ldata -Wl,-rpath,'$ORIGIN'
      head -c 3000000 /dev/zero | tr '\\0' ${letter} >${letter}/data`);
  }
}

/** Resolves once the process has printed a line. `ask` resolves to its next line, or to the signal that killed it. */
async function start(rig, ...command) {
  // The spawn waits for the exec, so that must not be of a file in a mount whose link this process serves.
  const child = spawn('env', command, { stdio: ['pipe', 'pipe', 'inherit'] });
  const ended = new Promise((resolve) => child.on('close', (status, signal) => resolve(signal ?? status)));
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const next = async () => (await lines.next()).value ?? ended;
  child.stdin.on('error', () => {});
  rig.children.push(child);
  await next();
  return { ask: (line) => (child.stdin.write(`${line}\n`), next()), end: () => (child.stdin.end(), ended) };
}

function heldByServer(rig) {
  const fds = `/proc/${rig.server.child.pid}/fd`;
  const pathOf = (fd) => {
    try {
      return readlinkSync(`${fds}/${fd}`);
    } catch {
      return '';
    }
  };
  return readdirSync(fds)
    .map(pathOf)
    .filter((path) => path.startsWith(`${rig.export}/`));
}

t.test('programs and open files outlive their names', async (t) => {
  const rig = new Rig();
  rig.children = [];
  t.teardown(() => (rig.children.forEach((child) => child.kill('SIGKILL')), rig.close()));
  await Promise.all([rig.serve([]), build(rig)]);
  const other = await (await rig.addClient()).mount();
  let folders = 0;
  const plant = async () => (await rig.sh(`cp -r $T/a $S/${++folders}`), `${folders}`);
  const replace = (folder) => `cd ${folder}; cp $T/b/program new; mv new program; rm libdata.so data; cp $T/b/[dl]* .`;

  for (const mode of ['journal', 'strict', 'close-to-open', 'none']) {
    await t.test(mode, async (t) => {
      // The cache is too small for any of the files.
      const client = await (await rig.addClient(['--coherence', mode, '--cache-size', '2M'])).mount();
      const run = (folder) => start(rig, `${client.path}/${folder}/program`);
      const runAfresh = (folder) => rig.sh(`echo 1 | ${client.path}/${folder}/program | tail -1`);

      for (const where of ['$S', '$M']) {
        const folder = await plant();
        await rig.settle();
        await rig.sh(`ls -l ${client.path}/${folder}`);
        const [program, reader] = [
          await run(folder),
          await start(rig, 'python3', '-c', READER, `${client.path}/${folder}/data`),
        ];
        t.equal(await program.ask(0), 'aa');
        await client.sync();
        await rig.sh(replace(`${where}/${folder}`));
        await rig.settle();
        t.equal(await runAfresh(folder), 'bb', 'a new start gets the new files');
        t.equal(await program.ask(2), 'aa', `the program goes on after a replacement in ${where}`);
        t.equal(await reader.ask(''), '3000000a', 'so does a file that was only opened');
        t.same([await program.end(), await reader.end()], [0, 0]);
      }

      const folder = await plant();
      await rig.settle();
      const program = await run(folder);
      await rig.sh(`touch $S/${folder}/*`);
      await client.sync();
      t.equal(await program.ask(0), 'aa', 'a touch does no harm');
      await rig.sh(`cp $T/b/* $S/${folder}`);
      await client.sync();
      t.equal(await runAfresh(folder), 'bb');
      t.equal(await program.ask(2), 'SIGBUS', 'after an overwrite in place, it does not run the new bytes');

      await eventually(async () => (await rig.settle(), heldByServer(rig).length === 0));
      t.pass('the controller lets go of every file');
      await client.umount();
    });
  }

  await t.test('fuse-native', async (t) => {
    const folder = await plant();
    const client = await (await rig.addClient(['--driver', 'fuse-native', '--cache-size', '2M'])).mount();
    const program = await start(rig, `${client.path}/${folder}/program`);
    await rig.sh(replace(`$S/${folder}`));
    await client.sync();
    t.same([await program.ask(2), await program.end()], ['aa', 0]);
    await client.umount();
  });

  await t.test('with room in the cache', async (t) => {
    const folder = await plant();
    await other.sync();
    const program = await start(rig, `${other.path}/${folder}/program`);
    const reader = await start(rig, 'python3', '-c', READER, `${other.path}/${folder}/data`);
    await other.sync();
    await other.goOffline();
    await rig.sh(`rm $S/${folder}/data`);
    other.link.up();
    await other.sync();
    await other.sync();
    await rig.server.stop('SIGKILL');
    await rig.sh(`cp $T/b/* $S/${folder}`);
    await rig.serve();
    await other.sync();
    t.equal(await rig.sh(`echo 1 | $M/${folder}/program | tail -1`), 'bb');
    t.equal(await program.ask(2), 'aa', 'a program outlives a restart and an overwrite');
    t.equal(await reader.ask(''), '3000000a', 'a file that was removed during a gap outlives the restart too');
    t.same([await program.end(), await reader.end()], [0, 0]);
  });
});
