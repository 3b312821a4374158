import type { Figure, Row, Table } from '../experiments/experiment.ts'
import { shown } from '../experiments/statistics.ts'
import { draw } from './figure.ts'
import { commandOf, type Result } from './result.ts'

const maxOpenRows = 8
const style = `
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem; border-top: 1px solid #d0d7de; padding-top: 1.5rem }
nav a, .legend span { margin-right: 1.2rem; white-space: nowrap }
figure { margin: 1.5rem 0 }
figcaption { font-weight: 600 }
.legend, .method, summary, table, pre { font-size: 14px }
.legend i { display: inline-block; width: .7em; height: .7em; border-radius: 50%; margin-right: .4em }
.method, small, summary { color: #57606a }
pre { background: #f6f8fa; padding: .6rem; overflow-x: auto }
details { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #d0d7de }
td { white-space: nowrap }
small { display: block }`

const escaped = (text: string) => text.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`)
const all = <T>(items: readonly T[], render: (item: T) => string) => items.map(render).join('\n')

function cell(row: Row, column: string): string {
  const [value, low, high] = [row[column], row[`${column}Low`], row[`${column}High`]]
  const interval = low === high ? '' : `<small>${shown(Number(low))} to ${shown(Number(high))}</small>`
  return `<td>${escaped(typeof value === 'number' ? shown(value) : String(value))}${interval}</td>`
}

function figureHtml(figure: Figure, rows: readonly Row[]): string {
  const { svg, legend } = draw(figure, rows)
  const swatches = all(legend, ([name, colour]) => `<span><i style="background:${colour}"></i>${escaped(name)}</span>`)
  return `<figure><figcaption>${escaped(figure.title)}</figcaption><div class="legend">${swatches}</div>${svg}</figure>`
}

function tableHtml({ title, rows, figures = [] }: Table): string {
  const columns = Object.keys(rows[0] ?? {}).filter((column) => !/(Low|High)$/.test(column))
  const heading = (column: string) => `<th>${escaped(column.replace(/[A-Z]/g, ' $&').toLowerCase())}</th>`
  return `<h3>${escaped(title)}</h3>
${all(figures, (figure) => figureHtml(figure, rows))}
<details${figures.length === 0 || rows.length <= maxOpenRows ? ' open' : ''}><summary>The numbers</summary><table>
<tr>${all(columns, heading)}</tr>
${all(rows, (row) => `<tr>${all(columns, (column) => cell(row, column))}</tr>`)}
</table></details>`
}

function sectionHtml({ experiment, question, method, seed, flags, findings, tables }: Result): string {
  return `<h2 id="${escaped(experiment)}">${escaped(question)}</h2>
<ul>${all(findings, (finding) => `<li>${escaped(finding)}</li>`)}</ul>
<p class="method">${escaped(method)}</p>
<pre>${escaped(commandOf(experiment, seed, Object.entries(flags).flat()))}</pre>
${all(tables, tableHtml)}`
}

/** One page that needs no script, font or network. */
export function htmlOf(results: readonly Result[]): string {
  const names = results.map(({ experiment }) => escaped(experiment))
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Strew simulations: ${names.join(', ')}</title><style>${style}</style></head>
<body><h1>Strew simulations</h1>
<nav>${names.length > 1 ? all(names, (name) => `<a href="#${name}">${name}</a>`) : ''}</nav>
<p class="method">Vertical bars, and the ranges under numbers, are 95% confidence intervals.</p>
${all(results, sectionHtml)}
</body></html>
`
}
