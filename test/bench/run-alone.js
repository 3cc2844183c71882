import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { Mutex } from '../../dist/base/waiting.js';

const LOOK_MS = 600;
const mutex = new Mutex();

const busyMs = () => cpus().reduce((sum, { times }) => sum + times.user + times.sys, 0);

/**
 * Runs one measurement at a time, so that each has the processors to itself. A measurement that leaves them idle is
 * waiting for its link, and lets the next one start: in sequence, the slow links would take over an hour.
 */
export function runAlone(work) {
  return new Promise((resolve) => {
    mutex.run(async () => {
      const running = work();
      const ended = running.then(
        () => true,
        () => true,
      );
      resolve(running);
      await Promise.race([ended, sleep(LOOK_MS)]);
      for (let before = busyMs(); !(await Promise.race([ended, sleep(LOOK_MS)])); before = busyMs()) {
        if (busyMs() - before < 0.5 * LOOK_MS) return;
      }
    });
  });
}
