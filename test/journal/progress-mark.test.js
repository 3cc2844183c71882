import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { isMarkedBy, MARK_WINDOW_MS, progressMark } from '../../dist/journal/progress-mark.js';
import { scratchFor } from '../support/scratch.js';

const MS = 1_000_000n;
const OPERATION_TIME = 1_700_000_000_123_000_000n;

t.test('a mark covers the changes of its own moment, and only for its own operation', async (t) => {
  const now = 1_800_000_000_000_000_000n;
  const atime = progressMark(OPERATION_TIME, now);
  const isMarkedAfter = (ms, time = OPERATION_TIME) => isMarkedBy(time, { atime, ctime: now + BigInt(ms) * MS });
  t.same(
    [0, MARK_WINDOW_MS - 2, MARK_WINDOW_MS + 2].map((ms) => isMarkedAfter(ms)),
    [true, true, false],
  );
  t.notOk(isMarkedAfter(0, OPERATION_TIME + MS));
});

t.test('a mark that a crash has left behind outlives a read', async (t) => {
  const path = join(scratchFor(t), 'f');
  fs.writeFileSync(path, 'bytes');
  const stat = () => fs.statSync(path, { bigint: true });
  // On a busy machine, `touch` can take longer than the mark's window.
  let mark;
  do {
    mark = progressMark(OPERATION_TIME, BigInt(Date.now()) * MS);
    execFileSync('touch', ['-a', '-d', `@${String(mark).replace(/\d{9}$/, '.$&')}`, path]);
  } while (!isMarkedBy(OPERATION_TIME, { atime: mark, ctime: stat().ctimeNs }));
  fs.readFileSync(path);
  t.equal(stat().atimeNs, mark);
});
