// The jcfs command, for a controller whose export fails on request. While the file $T/fault holds the name of a method
// and a number, each call of that method fails with that errno. It is thrown as Node throws the error of a system call.
import { readFileSync } from 'node:fs';
import { LocalFile } from '../../dist/tree/local-file.js';
import { LocalNode } from '../../dist/tree/local-node.js';

const METHODS = [
  [LocalNode, ['child', 'names', 'open', 'create', 'link', 'unlink', 'rename', 'change', 'setXattr']],
  [LocalFile, ['read', 'write', 'truncate']],
];

for (const [{ prototype }, names] of METHODS) {
  for (const name of names) {
    const real = prototype[name];
    prototype[name] = async function (...args) {
      const [failing, errno] = readFileSync(`${process.env.T}/fault`, 'utf8').split(' ');
      if (failing !== name || (name === 'child' && args[0] !== 'closed')) return real.apply(this, args);
      throw Object.assign(new Error('injected'), { errno: -errno, code: 'UNKNOWN', syscall: name });
    };
  }
}

await import('../../dist/cli/main.js');
