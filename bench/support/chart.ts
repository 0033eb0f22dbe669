/** Draws ratios as bars, each with a mark at its target. */
import { type Figure, holds } from './figures.js';

const [WIDTH, LABEL_WIDTH, ROW, TOP, PIXELS_PER_UNIT] = [980, 560, 22, 56, 170];
const LONGEST_BAR = 2.2;

const escape = (text: string): string => text.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
const xOf = (ratio: number): number =>
  Math.round(LABEL_WIDTH + Math.min(ratio, LONGEST_BAR) * PIXELS_PER_UNIT);

function drawRow(figure: Figure, index: number): string {
  const [y, end, target] = [TOP + index * ROW, xOf(figure.value), xOf(figure.atMost ?? 0)];
  return [
    `<text x="${LABEL_WIDTH - 8}" y="${y + 13}" text-anchor="end">${escape(figure.what)}</text>`,
    `<rect x="${LABEL_WIDTH}" y="${y + 2}" width="${end - LABEL_WIDTH}" height="14" fill="${holds(figure) ? '#3b7dd8' : '#e08a1e'}"/>`,
    `<path d="M${target} ${y}v18" stroke="#222" stroke-width="2"/>`,
    `<text x="${WIDTH - 8}" y="${y + 13}" text-anchor="end">${figure.value.toFixed(2)}</text>`,
  ].join('');
}

export function drawChart(figures: readonly Figure[]): string {
  const height = TOP + figures.length * ROW + 12;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13" fill="#222">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    '<text x="12" y="22">Cost as a multiple of the peer’s: shorter is better. The black mark is the target, and orange falls short of it.</text>',
    `<text x="${xOf(1)}" y="${TOP - 10}" text-anchor="middle" fill="#666">the peer</text>`,
    `<path d="M${xOf(1)} ${TOP - 4}V${height - 8}" stroke="#999" stroke-dasharray="3"/>`,
    ...figures.map(drawRow),
    '</svg>\n',
  ].join('\n');
}
