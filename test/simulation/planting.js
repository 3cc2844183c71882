/** Any change to the simulation or the product can change what a seed does, so the search goes on past `firstSeed`. */
const SEEDS_TO_TRY = 40;

/** Resolves to the first seed that fails in the wanted way, if any does, and to how the seeds before it failed. */
async function search({ firstSeed, caughtBy, seedsToTry = SEEDS_TO_TRY }, simulate) {
  const otherFailures = [];
  for (let seed = firstSeed; seed < firstSeed + seedsToTry; seed++) {
    const error = await simulate(seed).catch((thrown) => thrown);
    if (error && caughtBy.test(error.message)) return { seed, otherFailures };
    if (error) otherFailures.push(`seed ${seed}: ${error.message.split('\n')[0]}`);
  }
  return { otherFailures };
}

/** Plants the bug in the product for the rest of this process, and prints the result of the search as JSON. */
export async function plantFault(fault, simulate) {
  const [{ prototype }, property] = fault.member;
  const { value } = Object.getOwnPropertyDescriptor(prototype, property);
  Object.defineProperty(prototype, property, { value: fault.replace(value) });
  console.log(JSON.stringify(await search(fault, simulate)));
}
