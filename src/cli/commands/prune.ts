/** jcfs prune */
import { callCache } from '../../admin/call-cache.js';
import { findCaches } from '../../admin/find-caches.js';
import { FsError } from '../../base/errors.js';
import { showText } from '../../base/text.js';
import { counted, showSize } from '../../base/units.js';
import type { PruneReport } from '../../mount/control-calls.js';
import { say, withProgress } from '../output.js';

interface PruneFlags {
  cacheDir?: string;
  maxSize?: number;
  olderThan?: number;
  all?: boolean;
  dryRun?: boolean;
}

function describe(report: PruneReport, dryRun: boolean): string {
  const { bytes, files, bytesBefore, bytesAfter, pendingBytes, pins } = report;
  const { dropped = 0, spared: left = 0 } = report.discarded ?? {};
  const versions = dropped > 0 ? ` and ${counted(dropped, 'discarded version')}` : '';
  const contents = `${showSize(bytes)} from ${counted(files, 'file')}${versions}`;
  const spared = [
    ...(pendingBytes > 0 ? [`${showSize(pendingBytes)} unsent`] : []),
    ...(pins > 0 ? [counted(pins, 'pin')] : []),
    ...(left > 0 ? [counted(left, 'discarded version')] : []),
  ];
  const outcome = dryRun
    ? `would free ${contents}`
    : `freed ${contents}; the cache went from ${showSize(bytesBefore)} to ${showSize(bytesAfter)}`;
  return `${showText(report.cacheDir)}: ${outcome}${spared.length > 0 ? `; spared ${spared.join(' and ')}` : ''}`;
}

export async function run(
  path: string | undefined,
  { cacheDir, maxSize, olderThan, all, dryRun }: PruneFlags,
): Promise<void> {
  if ((path ?? cacheDir ?? maxSize ?? olderThan ?? all ?? dryRun) === undefined) {
    throw new FsError('EINVAL', 'say what to prune: a path, --cache-dir, --max-size, --older-than or --all');
  }
  const targets = findCaches(path, cacheDir);
  if (targets.length === 0) say('there are no caches');
  for (const target of targets) {
    const request = { path: target.path, maxBytes: maxSize, olderThanMs: olderThan, all, dryRun };
    say(describe(await withProgress('pruning', (show) => callCache(target, 'prune', request, show)), dryRun === true));
  }
}
