import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { Mutex } from '../../dist/base/waiting.js';

const LOOK_MS = 600;
const mutex = new Mutex();

const busyMs = () => cpus().reduce((sum, { times }) => sum + times.user + times.sys, 0);

/**
 * Work takes turns, so that it has the processors to itself. Work that leaves them idle is waiting for its link, and
 * gives up its turn and runs on: one after another, the slow links would take over an hour.
 */
export function withWriteLease(work) {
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
