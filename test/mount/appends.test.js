import { readdirSync, readFileSync } from 'node:fs';
import t from 'tap';
import { Rig } from '../support/rig.js';

/** Every other line opens the log anew, as a shell's >> does. The lengths make many lines straddle a page. */
const WRITER = `import os, sys, time
path, name = sys.argv[1:]
kept = os.open(path, os.O_WRONLY | os.O_APPEND)
for number in range(40):
    line = ('%s %d ' % (name, number)).ljust((30, 1500, 3001, 9000)[number % 4], name) + '$\\n'
    log = kept if number % 2 else os.open(path, os.O_WRONLY | os.O_APPEND)
    assert os.write(log, line.encode()) == len(line)
    time.sleep((0, 0.002, 0.02, 0.12, 0.005)[number % 5])`;

const linesBy = (name) =>
  Array.from(
    { length: 40 },
    (_, number) => `${`${name} ${number} `.padEnd([30, 1500, 3001, 9000][number % 4], name)}$`,
  );

for (const driver of ['direct', 'fuse-native']) {
  t.test(`two mounts and the server append to one log (${driver})`, async (t) => {
    const rig = await Rig.start(t, { mounts: 2, mount: ['--driver', driver] });
    for (const roundTripMs of [0, 90]) {
      const name = `log-${roundTripMs}`;
      for (const { link } of rig.clients) link.roundTripMs = roundTripMs;
      await rig.sh(`echo first >$S/${name}`);
      await rig.settle();
      const writers = Object.entries({ a: '$M', b: '$M2', s: '$S' }).map(([writer, folder]) =>
        rig.sh(`cat ${folder}/${name}; python3 -c "$WRITER" ${folder}/${name} ${writer}`, { env: { WRITER } }),
      );
      await Promise.all(writers);
      await rig.settle();
      const lines = readFileSync(`${rig.export}/${name}`, 'latin1').split('\n');
      t.strictSame(readdirSync(rig.export), [name], 'there is no conflict copy');
      t.equal(lines.length, 122);
      for (const writer of 'abs')
        t.ok(String(lines.filter((line) => line[0] === writer)) === String(linesBy(writer)), `the lines of ${writer}`);
      await rig.sh(`cmp $S/${name} $M/${name}; cmp $S/${name} $M2/${name}; rm $S/${name}`);
    }
  });
}
