import assert from 'node:assert/strict'
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { setImmediate } from 'node:timers/promises'
import fc from 'fast-check'
import { Alerts } from '../../daemon/alerts.ts'
import { DaemonJournal } from '../../daemon/journal.ts'
import { Problems } from '../../daemon/problems.ts'

const [minute, hour, day] = [60_000, 3_600_000, 86_400_000]
const root = mkdtempSync(join(tmpdir(), 'strew-alerts-'))
after(() => rmSync(root, { recursive: true }))

/** `pass` moves the time on, and gives what a hook then hears. */
function ledger() {
  const clock = { nowMs: 100 * day, now: () => clock.nowMs }
  const own = {
    problems: new Problems(clock),
    raise: (key, afterMs = 0) => own.problems.raise(key, `${key} is wrong`, afterMs),
    restart() {
      const saved = own.problems.save()
      own.problems = new Problems(clock)
      assert.ok(own.problems.restore(saved))
    },
    pass(ms) {
      clock.nowMs += ms
      own.problems.age()
      const heard = []
      for (let news = own.problems.newsFor('hook'); news; news = own.problems.newsFor('hook')) {
        heard.push(`${news.state} ${news.key}`)
        own.problems.markTold('hook', news)
      }
      return heard
    },
  }
  return own
}

test('a problem is told once and its end once, whatever restarts come between', () => {
  const one = ledger()
  one.raise('full')
  assert.deepEqual(one.pass(0), ['problem full'])
  one.restart()
  assert.deepEqual(one.pass(hour), [])
  one.raise('full')
  assert.deepEqual(one.pass(3 * day), [])
  one.problems.clear('full')
  assert.deepEqual(one.pass(4 * minute), [])
  one.restart()
  assert.deepEqual(one.pass(minute), ['over full'])
  one.restart()
  assert.deepEqual(one.pass(3 * day), [])
  assert.equal(one.problems.save(), '{"problems":[]}')
})

test('a problem that nothing speaks of after a restart ends after two days', () => {
  const one = ledger()
  one.raise('fork/gone')
  one.pass(0)
  one.restart()
  assert.deepEqual([one.pass(day), one.pass(day)], [[], ['over fork/gone']])
})

test('a condition that comes and goes for a week causes few alerts, at any pace', () => {
  for (const [periodMs, alerts] of [
    [minute, 1],
    [10 * minute, 3],
    [hour, 5],
    [12 * hour, 9],
  ]) {
    const one = ledger()
    let heard = 0
    for (let ms = 0; ms < 7 * day; ms += 2 * periodMs) {
      one.raise('tpm')
      heard += one.pass(periodMs).length
      one.problems.clear('tpm')
      heard += one.pass(periodMs).length
    }
    assert.equal(heard, alerts)
  }
})

test('a problem that must last is timed over restarts, from its latest beginning and on a clock that went back', () => {
  const one = ledger()
  one.raise('degraded', day)
  one.pass(20 * hour)
  one.problems.clear('degraded')
  one.raise('degraded', day)
  one.pass(-365 * day)
  one.raise('degraded', day)
  one.pass(20 * hour)
  one.restart()
  assert.equal(one.raise('degraded', day), false)
  assert.deepEqual(one.pass(4 * hour), [])
  assert.equal(one.raise('degraded', day), true)
  assert.deepEqual(one.pass(0), ['problem degraded'])
})

test('one cause in a hundred vaults is told twenty times, and hides no other', () => {
  const one = ledger()
  for (let vault = 0; vault < 100; vault++) one.raise(`repair/${vault}`)
  one.raise('full')
  const heard = one.pass(0)
  assert.deepEqual([heard.length, heard.at(-1)], [21, 'problem full'])
  one.problems.clear('repair/0')
  one.pass(5 * minute)
  one.raise('repair/99')
  assert.deepEqual(one.pass(0), ['problem repair/99'])
})

test('any record is restored or refused, and any text becomes one short printable line', () => {
  const check = (text, at, junk) => {
    const one = ledger()
    one.problems.raise('key', text.repeat(300), 0)
    assert.match(one.problems.newsFor('hook').text, /^\P{Cc}{0,2000}$/u)
    const saved = one.problems.save()
    const { problems } = ledger()
    if (!problems.restore(saved.slice(0, at) + junk + saved.slice(at + 1)))
      assert.equal(problems.newsFor('hook'), undefined)
    assert.ok(ledger().problems.restore(problems.save()))
  }
  fc.assert(fc.property(fc.string({ unit: 'binary-ascii' }), fc.nat(120), fc.string(), check), { seed: 1 })
})

/** Waits of over a second pass at once, and `waits` lists them. A hook's 30 s run out only while `hangs` is set. */
async function daemon(folder, hooks, { hangs = false, stopped = new AbortController().signal } = {}) {
  const [lines, waits] = [[], []]
  const clock = {
    now: () => Date.now(),
    after(delayMs, action) {
      if (delayMs === 30_000 && !hangs) return () => {}
      if (delayMs > 1000 && delayMs !== 30_000) waits.push(delayMs)
      const timer = setTimeout(action, 0)
      return () => clearTimeout(timer)
    },
  }
  const journal = new DaemonJournal(clock, (line) => lines.push(JSON.parse(line)))
  const alerts = await Alerts.start({ journal, clock, folder, source: 'oslo-1', hooks, stopped })
  const logged = (event) => lines.filter((line) => line.event === event)
  const until = async (event) => {
    while (logged(event).length === 0) await setImmediate()
  }
  return { journal, logged, until, waits, stop: () => alerts[Symbol.asyncDispose]() }
}

const listener = (heard) => ({ name: 'command', send: async (alert) => void heard.push(alert) })
const newFolder = () => mkdtempSync(join(root, 'peer-'))

async function failToStart(folder, heard) {
  const one = await daemon(folder, [listener(heard)])
  one.journal.problem('start', 'no TPM')
  await one.stop()
  return one
}

test('a daemon that fails at each start says so once, and again if its record is damaged', async () => {
  const [folder, heard] = [newFolder(), []]
  for (let start = 0; start < 3; start++) await failToStart(folder, heard)
  assert.deepEqual(heard, [{ source: 'oslo-1', state: 'problem', key: 'start', text: 'no TPM' }])
  writeFileSync(join(folder, 'alerts.json'), '{"prob')
  const { logged, journal } = await failToStart(folder, heard)
  assert.equal(heard.length, 2)
  assert.equal(logged('the record of alerts is damaged, so open problems are told again').length, 1)
  assert.match(journal.exposition(), /^strew_open_problems 1$/m)
})

test('a full disk neither stops an alert nor repeats it', { skip: process.platform !== 'linux' }, async () => {
  const [folder, heard] = [newFolder(), []]
  await (await daemon(folder, [])).stop()
  symlinkSync('/dev/full', join(folder, 'alerts.json.new'))
  for (let start = 0; start < 2; start++) await failToStart(folder, heard)
  assert.equal(heard.length, 1)
})

test('an alert goes out even if it cannot be recorded', async () => {
  const [folder, heard] = [newFolder(), []]
  mkdirSync(join(folder, 'alerts.json.new'))
  const { logged } = await failToStart(folder, heard)
  assert.deepEqual([heard.length, logged('cannot record alerts, so a restart repeats them').length], [1, 1])
})

test('a hook that hangs is cut off, tried for about 20 hours and logged, and holds up no other', async () => {
  const [heard, signals] = [[], []]
  const stuck = { name: 'webhook', send: (_, signal) => new Promise(() => signals.push(signal)) }
  const one = await daemon(newFolder(), [stuck, listener(heard)], { hangs: true })
  one.journal.problem('full', 'it is full')
  await one.until('gave up on an alert')
  await one.stop()
  assert.deepEqual([heard.length, signals.length, signals.every(({ aborted }) => aborted)], [1, 30, true])
  assert.equal(Math.round(one.waits.reduce((sum, ms) => sum + ms) / hour), 20)
  assert.equal(one.logged('an alert was not delivered')[0].reason, 'no answer in 30 s')
  assert.match(one.journal.exposition(), /^strew_alert_failures_total 30$/m)
})

test('a stop does not wait for a hook that hangs, and the next start sends its alert', async () => {
  const [folder, heard] = [newFolder(), []]
  const stuck = { name: 'command', send: () => new Promise(() => {}) }
  const one = await daemon(folder, [stuck], { stopped: AbortSignal.abort() })
  one.journal.problem('start', 'no TPM')
  await one.stop()
  assert.equal(one.logged('an alert was not delivered')[0].reason, 'the process is stopping')
  await failToStart(folder, heard)
  assert.equal(heard.length, 1)
})
