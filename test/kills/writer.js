// Usage: writer.js FOLDER FIRST. Writes until it fails or is stopped, and prints each number that was acknowledged.
import { appendFileSync, mkdirSync, renameSync, writeFileSync, writeSync } from 'node:fs';
import { contentOf } from './kills.js';

const [folder, first] = process.argv.slice(2);
mkdirSync(`${folder}/${first}`);
for (let number = Number(first); ; number++) {
  writeFileSync(`${folder}/${first}/tmp`, contentOf(number));
  renameSync(`${folder}/${first}/tmp`, `${folder}/${first}/${number}`);
  appendFileSync(`${folder}/log`, `${number}\n`);
  writeSync(1, `${number}\n`);
}
