import { closeSync, openSync } from 'node:fs';
import { constants } from 'node:os';
import t from 'tap';
import { SlowCalls } from '../../dist/tree/local-calls.js';
import { RemovedFiles } from '../../dist/tree/local-closing.js';
import { scratchFor } from '../support/scratch.js';

const { EIO, ENOSPC } = constants.errno;

/** Resolves to the result, and to whether the removed file was freed by the time of each attempt. */
async function attempt(t, results, { isFreeing }) {
  const removedFiles = new RemovedFiles();
  const fd = openSync(`${scratchFor(t)}/f`, 'w');
  removedFiles.allowThreads();
  if (isFreeing) removedFiles.close(fd);
  else closeSync(fd);
  const wasFreed = [];
  const call = () => (wasFreed.push(!removedFiles.untilFreed()), results.shift());
  return [await new SlowCalls(undefined, removedFiles).make(call), wasFreed];
}

t.test('a call that finds the disk full is made again once removed files are freed', async (t) => {
  t.strictSame(await attempt(t, [-ENOSPC, 5], { isFreeing: true }), [5, [false, true]]);
  t.strictSame(await attempt(t, [-ENOSPC, -ENOSPC, 5], { isFreeing: true }), [-ENOSPC, [false, true]]);
});

t.test('no other call waits for that', async (t) => {
  t.strictSame(await attempt(t, [5], { isFreeing: true }), [5, [false]]);
  t.strictSame(await attempt(t, [-EIO, 5], { isFreeing: true }), [-EIO, [false]]);
  t.strictSame(await attempt(t, [-ENOSPC, 5], { isFreeing: false }), [-ENOSPC, [true]]);
});
