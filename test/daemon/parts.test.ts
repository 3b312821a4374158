import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { createConnection } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { after, test } from 'node:test'
import * as z from 'zod'
import { DeniedError } from '../../crypto/errors.ts'
import { askDaemon, serveControl } from '../../daemon/control.ts'
import { DaemonJournal } from '../../daemon/journal.ts'
import { RecordedProcess } from '../../simulations/devnet/processes.ts'
import { strewWith } from '../support/devnet.ts'

const folder = mkdtempSync(join(tmpdir(), 'strew-parts-'))
after(() => rmSync(folder, { recursive: true }))

test('a log entry is one line of JSON that no field can forge or stretch', () => {
  const lines = []
  const journal = new DaemonJournal({ now: () => 0 }, (line) => lines.push(line))
  journal.warn('refused', { reason: `one\n{"level":"info"}${'x'.repeat(5000)}`, level: 'info', absent: undefined })
  assert.equal(lines.length, 1)
  assert.doesNotMatch(lines[0], /\n/)
  const { reason, ...rest } = JSON.parse(lines[0])
  assert.deepEqual(rest, { time: '1970-01-01T00:00:00.000Z', level: 'warn', event: 'refused' })
  assert.equal(reason.length, 1000)
})

test('counters add up and gauges are replaced, in the format that Prometheus reads', () => {
  const journal = new DaemonJournal({ now: () => 0 }, assert.fail)
  for (const amount of [2, 3]) {
    journal.count('pieces_total', amount)
    journal.gauge('free_bytes', amount)
  }
  const expected = ['# TYPE strew_free_bytes gauge', 'strew_free_bytes 3', '# TYPE strew_pieces_total counter']
  assert.equal(journal.exposition(), `${expected.join('\n')}\nstrew_pieces_total 5\n`)
})

test('the control channel is private, works in a deep folder, carries errors by kind and survives garbage', async () => {
  const deep = join(folder, 'd'.repeat(150))
  mkdirSync(deep)
  const ask = (where, command, argument) =>
    askDaemon(where, { command, argument }, z.number(), AbortSignal.timeout(30_000))
  for (const where of [folder, deep]) {
    await assert.rejects(ask(where, 'double', 2), { name: 'NotRunningError' })
    {
      using _server = await serveControl(where, {
        double: (n) => 2 * n,
        deny: () => Promise.reject(new DeniedError('no')),
      })
      assert.equal(statSync(join(where, 'control.sock')).mode & 0o777, 0o600)
      if (where === folder) await createConnection(join(where, 'control.sock')).end('garbage').toArray()
      assert.equal(await ask(where, 'double', 2), 4)
      await assert.rejects(ask(where, 'deny'), { name: 'DeniedError', message: 'no' })
      await assert.rejects(ask(where, 'constructor'), { name: 'InvalidError', message: /no command/ })
    }
    await assert.rejects(ask(where, 'double', 2), { name: 'NotRunningError' })
  }
})

test('a pid file whose pid has passed to another process never gets that process killed', async (t) => {
  const bystander = spawn('sleep', ['60'])
  t.after(() => bystander.kill())
  await once(bystander, 'spawn')
  const file = join(folder, 'pid')
  const recorded = new RecordedProcess(file)
  recorded.start({ command: 'sleep', args: ['60'], cwd: folder, logFile: join(folder, 'log'), tethered: true })
  const bootId = readFileSync(file, 'utf8').split(/[\n/]/)[1]
  const pid = recorded.pid
  await recorded.end('SIGKILL')
  assert.ok(pid > 0)
  assert.equal(recorded.pid, undefined)

  for (const stale of [`${bystander.pid}\n${bootId}/1\n`, `${bystander.pid}\n`, '']) {
    writeFileSync(file, stale)
    assert.equal(recorded.pid, undefined)
    await recorded.end('SIGKILL')
  }
  bystander.kill('SIGTERM')
  assert.deepEqual(await once(bystander, 'exit'), [null, 'SIGTERM'])
})

test('no compiled code is kept where another user could leave some', async () => {
  const [TMPDIR, XDG_CACHE_HOME] = ['tmp-', 'cache-'].map((prefix) => mkdtempSync(join(folder, prefix)))
  const env = { TMPDIR, XDG_CACHE_HOME, NODE_COMPILE_CACHE: undefined, NODE_DISABLE_COMPILE_CACHE: undefined }
  await strewWith({ env }).ok(['whoami', '--help'])
  assert.deepEqual([readdirSync(TMPDIR), readdirSync(join(XDG_CACHE_HOME, 'strew'))], [[], ['compiled']])
})

test("root leaves no file in another user's peer folder", {
  skip: process.geteuid() !== 0 && 'needs root',
}, async () => {
  const theirs = mkdtempSync(join(folder, 'peer-'))
  writeFileSync(join(theirs, 'node.toml'), `tpm = "swtpm:path=${theirs}/absent"`)
  chownSync(theirs, 54321, 54321)
  const { code, stderr } = await strewWith({}).run(['node', 'state', '--dir', theirs])
  assert.deepEqual([code, readdirSync(theirs)], [4, ['node.toml']])
  assert.match(stderr, /sudo -u '#54321'/)
})
