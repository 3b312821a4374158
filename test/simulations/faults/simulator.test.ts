import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { test } from 'node:test'
import { runSeed } from '../../../dist/faults/quick.js'

const strew = join(import.meta.dirname, '../../../bin/strew.js')
const simulate = (...args) => spawnSync(process.execPath, [strew, 'simulate', 'faults', ...args], { encoding: 'utf8' })

const passes = async (seed) => {
  const result = await runSeed(String(seed))
  assert.equal(result.violation, undefined, `replay it with: strew simulate faults --seed ${seed} --trace`)
  return result
}

/** What each of these seeds found. A change to the product's timing sends a seed down another path. */
const finds = {
  13: 'a peer whose disk was full for a moment counts as full for good',
  57: 'storage peers on a lost branch refuse the epoch that a mend opens',
  60: 'a ballot that two of four key servers outbid is reported as an outage',
  70: 'a device that missed a reshare cannot write',
  170: 'an honest key server on the other branch of a fork is accused of a wrong codeword',
  241: 'key servers that were restored to before a reshare leave the vault past mending',
  287: 'a member who was removed on the other branch never hears of a fork',
  352: 'a message that comes twice rewrites a piece after its sync',
  432: 'the virtual network never ends a call whose server lost power',
  473: 'a writer whose index ends at a broken epoch cannot write after the owner has ended it',
  638: 'a device that catches up drops the proof of a fork which a slower key server sends',
  848: "a mend takes a device's damaged copy of a lost branch for an empty one",
  8032: 'a key server that has yet to hear of new shares is accused of a wrong one',
}

test('a fork is staged and reported, and a reshare on one branch gives up the other', async () => {
  // A change to the product's timing sends a seed down another path, so there are several that have gone this way.
  for (const seed of [113, 238, 78, 146, 207, 413, 536, 769]) {
    const { counts } = await passes(seed)
    if (counts.forks > 0 && counts['pieces freed'] > 0 && counts['forks reported'] > 0) return
  }
  assert.fail('no seed forked the log, reported that and freed pieces')
})

for (const [seed, bug] of Object.entries(finds)) test(`seed ${seed} no longer finds that ${bug}`, () => passes(seed))

test('a quick batch keeps every promise, and does real work under faults', async () => {
  const seen = new Set()
  for (const seed of [1, 2, 3, 4, 7, 8, 13, 18])
    for (const name of Object.keys((await passes(seed)).counts)) seen.add(name)
  const accidents = ['restore', 'rotten row', 'full key servers', 'clock leap']
  const kinds = ['crash', 'partition', 'full disk', 'clock jump', 'rot', 'lie', ...accidents]
  const faults = kinds.map((fault) => `fault: ${fault}`)
  const work = ['operations done', 'operations failed', 'pieces freed', 'cheats named', 'repairs']
  assert.deepEqual(
    [...faults, ...work].filter((name) => !seen.has(name)),
    [],
  )
})

test('a seed repeats exactly, in another process and while it is traced', async () => {
  const lines = []
  const traced = await runSeed('again', (line) => lines.push(line))
  const { status, stdout, stderr } = simulate('--seed', 'again', '--json')
  assert.equal(status, 0, stderr)
  const { fingerprint, counts } = JSON.parse(stdout)
  assert.deepEqual({ fingerprint, counts }, { fingerprint: traced.fingerprint, counts: traced.counts })
  assert.ok(lines.length > counts.calls)
  assert.notEqual((await runSeed('another')).fingerprint, fingerprint)
})

test('a range of seeds needs a number to start from', () => {
  const { status, stderr } = simulate('--seed', 'abc', '--seeds', '2')
  assert.equal(status, 2)
  assert.match(stderr, /--seed takes a whole number/)
})

test('a range of seeds gives one report, however many run at once', () => {
  const [alone, together] = ['1', '3'].map((jobs) => simulate('--seed', '5', '--seeds', '4', '--jobs', jobs, '--json'))
  assert.equal(together.status, 0, together.stderr)
  assert.equal(together.stdout, alone.stdout)
  assert.equal(JSON.parse(together.stdout).seeds, 4)
})

test('--jobs takes a count, and does not go with --trace', () => {
  assert.equal(simulate('--jobs', '0').status, 2)
  const { status, stderr } = simulate('--seeds', '2', '--jobs', '2', '--trace')
  assert.equal(status, 2)
  assert.match(stderr, /Leave out --jobs/)
})
