const TOKEN = /<\d{6}>/g;
/** Every write is a multiple of this, so that no mix of two versions can tear a token. */
const TOKEN_BYTES = 8;

/**
 * The model. Each write carries a token that no other does. Once it has been acknowledged, the token must end up on
 * the server, unless someone removed or overwrote it who had it before their eyes.
 */
export class Ledger {
  #owed = new Set();
  #issued = 0;

  newContent(tokenLengths) {
    return `<${String(++this.#issued).padStart(6, '0')}>`.padEnd(tokenLengths * TOKEN_BYTES, '.');
  }

  acknowledged(content) {
    for (const token of content.match(TOKEN) ?? []) this.#owed.add(token);
  }

  destroyedKnowingly(content) {
    for (const token of content.match(TOKEN) ?? []) this.#owed.delete(token);
  }

  lostFrom(files) {
    const present = new Set(Object.values(files).flatMap((content) => content.match(TOKEN) ?? []));
    return [...this.#owed].filter((token) => !present.has(token));
  }
}
