/** What a benchmark reports. The machine is noisy, so targets are ratios to a peer measured in the same run. */

export interface Figure {
  readonly what: string;
  readonly value: number;
  readonly unit: string;
  readonly atMost?: number;
  readonly atLeast?: number;
}

export function holds({ value, atMost = Infinity, atLeast = -Infinity }: Figure): boolean {
  return value <= atMost && value >= atLeast;
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return ((sorted[(sorted.length - 1) >> 1] as number) + (sorted[sorted.length >> 1] as number)) / 2;
}

/** Compares round by round, so that a slow spell of the machine weighs on both sides. */
export function medianRatio(ours: readonly number[], theirs: readonly number[]): number {
  return median(ours.map((value, round) => value / (theirs[round] as number)));
}

function verdict(figure: Figure): string {
  const { atMost, atLeast } = figure;
  if (atMost === undefined && atLeast === undefined) return '';
  return (
    `${atMost === undefined ? `>= ${atLeast}` : `<= ${atMost}`}`.padEnd(9) +
    (holds(figure) ? 'holds' : 'FALLS SHORT')
  );
}

export function printFigures(figures: readonly Figure[]): void {
  const width = Math.max(...figures.map(({ what }) => what.length));
  for (const figure of figures) {
    const value = Math.abs(figure.value) >= 100 ? figure.value.toFixed(0) : figure.value.toFixed(2);
    console.log(
      `  ${figure.what.padEnd(width)} ${value.padStart(8)} ${figure.unit.padEnd(6)} ${verdict(figure)}`.trimEnd(),
    );
  }
}
