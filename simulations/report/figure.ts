import * as Plot from '@observablehq/plot'
import { parseHTML } from 'linkedom'
import type { Axis, Figure, Row } from '../experiments/experiment.ts'

/** Okabe and Ito's colours, which stay apart for colour-blind readers. */
const colours = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#56b4e9', '#000000']

function tickLabel(value: number): string {
  if (value !== 0 && value < 1e-3) return value.toExponential()
  return value.toLocaleString('en-US', { maximumSignificantDigits: 6, notation: value >= 1e4 ? 'compact' : 'standard' })
}

function scaleOf({ label, scale }: Axis, values: readonly unknown[]): Plot.ScaleOptions {
  const common = { label, labelAnchor: 'center', labelArrow: 'none', grid: true } as const
  if (scale === 'point') return { ...common, type: 'point', domain: [...new Set(values)] }
  if (scale !== 'log') return { ...common, zero: true, nice: true, tickFormat: tickLabel }
  const exponents = values.filter((value) => typeof value === 'number').map(Math.log10)
  const [first, last] = [Math.floor(Math.min(0, ...exponents)), Math.ceil(Math.max(0, ...exponents))]
  const step = Math.max(1, Math.ceil((last - first) / 10))
  const powers = Array.from({ length: last - first + 1 }, (_, i) => last - i).filter((power) => power % step === 0)
  const [low, high] = [Math.min(...exponents), Math.max(...exponents)]
  const multiples = high - low < 2.5 ? [1, 2, 5] : [1]
  const ticks = powers
    .flatMap((power) => multiples.map((multiple) => Number(`${multiple}e${power}`)))
    .filter((tick) => Math.log10(tick) >= low && Math.log10(tick) <= high)
  const ends = exponents.length > 0 ? [low, high].map((exponent) => Number((10 ** exponent).toPrecision(2))) : []
  return { ...common, type: 'log', ticks: ticks.length > 1 ? ticks : ends, tickFormat: tickLabel }
}

/** A figure as static SVG, and the colour of each series. */
export function draw(figure: Figure, rows: readonly Row[]): { svg: string; legend: [string, string][] } {
  const { x, y, series, theory } = figure
  const seriesOf = (row: Row) => (series ? String(row[series]) : '')
  const names = [...new Set(rows.map(seriesOf))]
  const colourOf = (name: string) => colours[names.indexOf(name) % colours.length] as string
  const colour = (row: Row) => colourOf(seriesOf(row))
  const floor = y.floor ?? (y.scale === 'log' ? Number.MIN_VALUE : 0)
  const height = (column: string) => (row: Row) => (Number(row[column]) >= floor ? Number(row[column]) : undefined)
  const [value, low, high] = [height(y.column), height(`${y.column}Low`), height(`${y.column}High`)]
  const line = theory ? height(theory) : value
  const measured = rows.filter((row) => value(row) !== undefined)

  const plot = Plot.plot({
    document: parseHTML('<!doctype html><html></html>').document,
    width: 720,
    height: 360,
    marginLeft: 80,
    marginBottom: 48,
    inset: 8,
    style: { fontSize: '13px' },
    ariaLabel: figure.title,
    x: scaleOf(
      x,
      rows.map((row) => row[x.column]),
    ),
    y: scaleOf(y, [...rows.map(line), ...measured.flatMap((row) => [value(row), low(row), high(row)])]),
    color: { type: 'identity' },
    marks: [
      x.scale === 'point' ? undefined : Plot.line(rows, { x: x.column, y: line, z: seriesOf, stroke: colour }),
      Plot.ruleX(measured, { x: x.column, y1: (row) => low(row) ?? value(row), y2: high, stroke: colour }),
      Plot.dot(measured, { x: x.column, y: value, fill: colour, r: 3.5 }),
    ],
  })
  const labelOf = (name: string) => (Number.isNaN(Number(name)) ? name : `${series} = ${name}`)
  return { svg: String(plot), legend: series ? names.map((name) => [labelOf(name), colourOf(name)]) : [] }
}
