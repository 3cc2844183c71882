const TOKEN = /<\d{6}>/g;
/** Every write is a multiple of this, so that no mix of two versions can tear a token. */
const TOKEN_BYTES = 8;

/**
 * The model. Each write carries a token that no other does. Once it has been acknowledged, the token must end up on
 * the server, unless someone removed or overwrote it who had it before their eyes.
 */
export class Ledger {
  /** The last action that wrote a whole file. */
  lastVersion;
  #owed = new Set();
  #destroyed = new Set();
  #issued = 0;

  newContent(tokenLengths) {
    return `<${String(++this.#issued).padStart(6, '0')}>`.padEnd(tokenLengths * TOKEN_BYTES, '.');
  }

  acknowledged(content) {
    // Whoever has destroyed a version has also seen any repeat of it.
    for (const token of content.match(TOKEN) ?? []) if (!this.#destroyed.has(token)) this.#owed.add(token);
  }

  /** The same ledger, which also adds each acknowledged write to the list. */
  noting(writes) {
    return {
      acknowledged: (content) => (writes.push(content.match(TOKEN)?.[0]), this.acknowledged(content)),
      destroyedKnowingly: (content) => this.destroyedKnowingly(content),
    };
  }

  /** For writes that their own machine had not flushed when it lost power, as on any disk. */
  excuse(writes) {
    this.destroyedKnowingly(writes.join(''));
  }

  destroyedKnowingly(content) {
    for (const token of content.match(TOKEN) ?? []) {
      this.#owed.delete(token);
      this.#destroyed.add(token);
    }
  }

  lostFrom(files) {
    const present = new Set(Object.values(files).flatMap((content) => content.match(TOKEN) ?? []));
    return [...this.#owed].filter((token) => !present.has(token));
  }
}
