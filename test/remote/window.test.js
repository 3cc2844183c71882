import t from 'tap';
import { Window } from '../../dist/remote/window.js';

const PIECE = 256 << 10;

/** Uploads for a simulated minute. The figures leave out the first half, in which the window settles. */
function upload(roundTripMs, bitsPerSecond) {
  const pieceMs = (PIECE * 8000) / bitsPerSecond;
  let [now, freeAt, pieces, longestQueueMs] = [0, 0, 0, 0];
  const window = new Window({ now: () => now }, () => roundTripMs);
  const flying = [];
  while (now < 60_000) {
    while (window.hasRoom) {
      freeAt = Math.max(freeAt, now) + pieceMs;
      flying.push({ endsAt: freeAt + roundTripMs, end: window.begin(PIECE, true) });
      if (now > 30_000) longestQueueMs = Math.max(longestQueueMs, freeAt - now);
    }
    const { endsAt, end } = flying.shift();
    now = endsAt;
    end({ bytes: PIECE, wireBytes: PIECE });
    if (now > 30_000) pieces++;
  }
  return { pieceMs, longestQueueMs, share: (pieces * pieceMs) / 30_000 };
}

t.test('the window fills a link, and queues no more on it than that takes', async (t) => {
  const faults = [];
  for (const roundTripMs of [2, 14, 30, 50, 90, 180, 400]) {
    for (const bitsPerSecond of [5e6, 20e6, 22e6, 25e6, 50e6, 200e6]) {
      const { pieceMs, longestQueueMs, share } = upload(roundTripMs, bitsPerSecond);
      const allowedMs = Math.max(Math.max(roundTripMs, 40) + 0.9 * pieceMs, 2 * pieceMs - roundTripMs) + 1;
      if (share < 0.9 || longestQueueMs > allowedMs) faults.push({ roundTripMs, bitsPerSecond, share, longestQueueMs });
    }
  }
  t.strictSame(faults, []);
});

t.test('where a piece takes far longer than a round trip, one piece is sent at a time', async (t) => {
  const { pieceMs, longestQueueMs } = upload(30, 1e6);
  t.equal(Math.round(longestQueueMs), Math.round(pieceMs));
});

t.test('a stream opens the window at once, although small files have kept the server busy', async (t) => {
  let now = 0;
  const window = new Window({ now: () => now }, () => 100);
  const transfer = (count, bytes, elapsedMs) => {
    const ends = Array.from({ length: count }, () => window.begin(bytes, true));
    now += elapsedMs;
    for (const end of ends) end({ bytes, wireBytes: bytes });
  };
  transfer(100, 4096, 300);
  transfer(2, PIECE, 105);
  t.equal(window.bytes, 32 << 20);
});

t.test('answers that are smaller than expected do not make a slow link look fast', async (t) => {
  let now = 0;
  const window = new Window({ now: () => now }, () => 100);
  const ends = Array.from({ length: 10 }, () => window.begin(12_000, false));
  // Together they take 2 ms at 20 Mbit/s.
  now += 102;
  for (const end of ends) end({ bytes: 500, wireBytes: 500 });
  t.ok(window.bytes < 2 << 20, `a window of ${window.bytes} bytes`);
});
