import { figure } from './measure.js';

const COLOURS = { 'local disk': '#8c959f', jcfs: '#0969da', rclone: '#bf8700', sshfs: '#cf222e' };
const [WIDTH, LEFT, TOP, BAR, GAP, DECADE] = [760, 210, 64, 11, 10, 100];
const SHORTEST_SECONDS = 0.001;

const xOf = (seconds) => LEFT + DECADE * Math.log10(Math.max(seconds, 1.1 * SHORTEST_SECONDS) / SHORTEST_SECONDS);
const text = (x, y, content, more = '') => `<text x="${x.toFixed(0)}" y="${y}" ${more}>${content}</text>`;
const box = (x, y, width, height, colour) =>
  `<rect x="${x.toFixed(0)}" y="${y}" width="${width.toFixed(0)}" height="${height}" fill="${colour}"/>`;

/** The results on one link. `rows` has the seconds, by work and then by subject. Of each peer, only the tuned one is drawn. */
function drawPanel({ title, subjects, works, rows }) {
  const names = subjects.map(({ name }) => name);
  const series = Object.entries(COLOURS).map(([plain, colour]) => {
    const name = names.includes(`${plain} tuned`) ? `${plain} tuned` : plain;
    return { name, colour, seconds: rows.map((row) => row[names.indexOf(name)]) };
  });
  const rowHeight = series.length * BAR + GAP;
  const bottom = TOP + works.length * rowHeight;
  const grid = [0.001, 0.01, 0.1, 1, 10, 100].map(
    (seconds) =>
      box(xOf(seconds), TOP - 4, 1, bottom - TOP, '#d8dee4') +
      text(xOf(seconds), bottom + 12, `${seconds} s`, 'text-anchor="middle"'),
  );
  const legend = series.map(
    ({ name, colour }, index) => box(LEFT + 120 * index, 35, 10, 10, colour) + text(LEFT + 120 * index + 15, 44, name),
  );
  const bars = works.flatMap(({ name }, row) => [
    text(LEFT - 8, TOP + row * rowHeight + (series.length * BAR) / 2 + 4, name, 'text-anchor="end"'),
    ...series.map(({ seconds, colour }, index) => {
      const [x, y] = [xOf(seconds[row]), TOP + row * rowHeight + index * BAR];
      return box(LEFT, y, x - LEFT, BAR - 2, colour) + text(x + 4, y + 8, figure(seconds[row]), 'font-size="10"');
    }),
  ]);
  return { height: bottom + 24, parts: [text(LEFT, 22, title, 'font-weight="bold"'), ...grid, ...legend, ...bars] };
}

/** An SVG of the panels, one below the other. */
export function drawChart(panels) {
  let top = 0;
  const groups = panels.map(drawPanel).map(({ height, parts }) => {
    top += height;
    return `<g transform="translate(0 ${top - height})">\n${parts.join('\n')}\n</g>`;
  });
  const content = [box(0, 0, WIDTH, top, 'white'), ...groups].join('\n');
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${top}" font-family="sans-serif" font-size="12">\n${content}\n</svg>\n`;
}
