import { WORK } from './comparison.js';
import { figure } from './measure.js';

const COLOURS = { 'local disk': '#8c959f', jcfs: '#0969da', 'rclone tuned': '#bf8700', 'sshfs tuned': '#cf222e' };
const [WIDTH, LEFT, TOP, BAR, GAP, DECADE] = [760, 210, 64, 11, 10, 100];
const SHORTEST_SECONDS = 0.001;

const xOf = (seconds) => LEFT + DECADE * Math.log10(Math.max(seconds, 1.1 * SHORTEST_SECONDS) / SHORTEST_SECONDS);
const text = (x, y, content, more = '') => `<text x="${x.toFixed(0)}" y="${y}" ${more}>${content}</text>`;
const box = (x, y, width, height, colour) =>
  `<rect x="${x.toFixed(0)}" y="${y}" width="${width.toFixed(0)}" height="${height}" fill="${colour}"/>`;

/** An SVG of the results on one link. */
export function drawChart(title, subjects, results) {
  const series = subjects
    .map(({ name }, index) => ({ name, colour: COLOURS[name], ...results[index] }))
    .filter(({ colour }) => colour);
  const rowHeight = series.length * BAR + GAP;
  const bottom = TOP + WORK.length * rowHeight;
  const grid = [0.001, 0.01, 0.1, 1, 10, 100].map(
    (seconds) =>
      box(xOf(seconds), TOP - 4, 1, bottom - TOP, '#d8dee4') +
      text(xOf(seconds), bottom + 12, `${seconds} s`, 'text-anchor="middle"'),
  );
  const legend = series.map(
    ({ name, colour }, index) => box(LEFT + 120 * index, 35, 10, 10, colour) + text(LEFT + 120 * index + 15, 44, name),
  );
  const bars = WORK.flatMap(({ name }, row) => [
    text(LEFT - 8, TOP + row * rowHeight + (series.length * BAR) / 2 + 4, name, 'text-anchor="end"'),
    ...series.map(({ rows, colour }, index) => {
      const [x, y] = [xOf(rows[row].seconds), TOP + row * rowHeight + index * BAR];
      return box(LEFT, y, x - LEFT, BAR - 2, colour) + text(x + 4, y + 8, figure(rows[row].seconds), 'font-size="10"');
    }),
  ]);
  const parts = [
    box(0, 0, WIDTH, bottom + 24, 'white'),
    text(LEFT, 22, title, 'font-weight="bold"'),
    ...grid,
    ...legend,
    ...bars,
  ];
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${bottom + 24}" font-family="sans-serif" font-size="12">\n${parts.join('\n')}\n</svg>\n`;
}
