// Usage: writer.js FOLDER FIRST. Writes until it fails or is stopped, and prints each number that was acknowledged.
import { appendFileSync, mkdirSync, renameSync, writeFileSync, writeSync } from 'node:fs';
import { contentOf } from './kills.js';

const [folder, first] = process.argv.slice(2);
mkdirSync(`${folder}/${first}`);
for (let number = Number(first); ; number++) {
  writeFileSync(`${folder}/${first}/tmp`, contentOf(number));
  renameSync(`${folder}/${first}/tmp`, `${folder}/${first}/${number}`);
  // A kill can stop a write at the end of a page, on any filesystem, so no line may cross one.
  appendFileSync(`${folder}/log`, `${number}\n`.padStart(16));
  writeSync(1, `${number}\n`);
}
