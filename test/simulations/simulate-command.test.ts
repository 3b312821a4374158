import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { commandOf, csvOf } from '../../simulations/report/result.ts'

const folder = mkdtempSync(join(tmpdir(), 'strew-simulate-'))
after(() => rmSync(folder, { recursive: true }))

const strew = join(import.meta.dirname, '../../bin/strew.js')
const simulate = (...args) =>
  spawnSync(process.execPath, [strew, 'simulate', ...args], { cwd: folder, encoding: 'utf8' })
const written = (name) => readFileSync(join(folder, 'strew-simulations', name), 'utf8')

test('a run writes JSON, CSV and a report that loads nothing and keeps its seed as text', () => {
  const { status, stdout, stderr } = simulate('keys', '--trials', '50', '--loss', '0', '--seed', '<script>', '--json')
  assert.equal(status, 0, stderr)
  assert.match(stderr, /keys: 100%/)
  assert.deepEqual(JSON.parse(stdout), JSON.parse(written('keys.json')))
  assert.match(written('keys-byReshare.csv'), /^threshold,compromise,reshareDays,exposed,exposedLow,/)
  const page = written('keys.html')
  assert.match(page, /<svg[\s\S]*Days between reshares/)
  assert.doesNotMatch(page, /<script|<link| src=|url\(|NaN/)
})

test('impossible settings and an unusable folder exit 2 and name the flag', () => {
  for (const [flag, ...args] of [
    ['--v', 'retrieval', '--n', '4', '--v', '5'],
    ['--out', 'plan', '--out', join(strew, 'reports')],
  ]) {
    const { status, stderr } = simulate(...args)
    assert.equal(status, 2)
    assert.ok(stderr.includes(flag), stderr)
  }
})

test('CSV quotes what needs it', () => {
  assert.equal(csvOf([{ a: 'one, "two"', b: 1.5 }]), 'a,b\r\n"one, ""two""",1.5\r\n')
})

test('a shell reads the command that repeats a run as it was meant', () => {
  const seed = `it's $HOME; "a b" \\`
  const { stdout } = spawnSync('sh', ['-c', `printf '%s\\n' ${commandOf('keys', seed, ['--loss', '5%'])}`], {
    encoding: 'utf8',
  })
  assert.deepEqual(stdout.split('\n'), ['strew', 'simulate', 'keys', '--seed', seed, '--loss', '5%', ''])
})

test('real hosts with stand-in quotes join, find records and share out pieces, the same way each time', () => {
  const run = () => simulate('network', '--peers', '10', '--clients', '2', '--json')
  const { status, stdout, stderr } = run()
  assert.equal(status, 0, stderr)
  const { found, connections, tables } = JSON.parse(stdout)
  const { listed, leastLoad, mostLoad } = tables.placement.find(({ peers }) => peers === 10)
  assert.deepEqual([found, listed], [1, 10])
  assert.ok(connections >= 8 && leastLoad > 0.8 && mostLoad < 1.2, stdout)
  assert.equal(run().stdout, stdout)
})
