import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import fc from 'fast-check'
import { Database } from '../../../platform/database.ts'
import { VirtualDisk } from '../../../simulations/faults/disk.ts'
import { isLinearizable } from '../../../simulations/faults/history.ts'
import { Scheduler } from '../../../simulations/faults/scheduler.ts'
import { plantedBugs } from './planted-bugs.ts'

const write = (startMs, endMs, value, version, ifVersion) => ({
  kind: 'write',
  startMs,
  endMs,
  value,
  version,
  ifVersion,
})
const read = (startMs, endMs, value, version) => ({ kind: 'read', startMs, endMs, value, version })
const conflict = (startMs, endMs, ifVersion) => ({ kind: 'conflict', startMs, endMs, ifVersion })

test('a history passes only if one order explains it', () => {
  const first = write(0, 1, 'a', 1)
  const unacknowledged = write(2, undefined, 'b')
  for (const [passes, why, ...steps] of [
    [true, 'a read beside a write sees either', write(2, 9, 'b', 2), read(3, 4, 'a', 1), read(5, 6, 'b', 2)],
    [true, 'a failed write may land late', unacknowledged, read(5, 6, 'a', 1), read(7, 8, 'b', 5)],
    [true, 'a swap loses to another', write(2, 5, 'b', 2, 1), conflict(3, 4, 1)],
    [
      true,
      'an append keeps the start',
      { kind: 'append', startMs: 2, endMs: 3, value: 'b', version: 2 },
      read(4, 5, 'a,b', 2),
    ],
    [false, 'a stale read', write(2, 3, 'b', 2), read(4, 5, 'a', 1)],
    [false, 'a lost file', read(2, 3, '', 0)],
    [false, 'a write that is seen and then is not', unacknowledged, read(3, 4, 'b', 2), read(5, 6, 'a', 1)],
    [false, 'a write that lands twice', unacknowledged, read(3, 4, 'b', 2), write(5, 6, 'c', 3), read(7, 8, 'b', 4)],
    [false, 'two swaps that both win', write(2, 5, 'b', 2, 1), write(2, 5, 'c', 3, 1)],
    [false, 'a conflict with no rival', conflict(2, 3, 1)],
  ]) {
    assert.equal(isLinearizable([first, ...steps]), passes, why)
  }
})

test('events run by time and then by age, and never for a process that has ended', async () => {
  const check = async (events) => {
    const scheduler = new Scheduler()
    const ran = []
    for (const [i, [atMs, alive]] of events.entries()) scheduler.after(atMs, { alive }, () => ran.push(i))
    scheduler.after(100, undefined, () => {})
    await scheduler.run(() => scheduler.nowMs === 100)
    assert.deepEqual(
      ran,
      [...events.keys()].filter((i) => events[i][1]).sort((a, b) => events[a][0] - events[b][0]),
    )
  }
  await fc.assert(
    fc.asyncProperty(fc.array(fc.tuple(fc.nat(9), fc.boolean()), { maxLength: 40, size: 'max' }), check),
    { seed: 1, numRuns: 40 },
  )
})

test('a power cut keeps what was synced and drops the rest, and a full disk takes nothing', async () => {
  const disk = new VirtualDisk()
  const mounted = disk.mount(async () => {})
  const open = (durable) => new Database(mounted, `${durable}.db`, { migrations: ['CREATE TABLE t (x)'], durable })
  for (const durable of [true, false]) open(durable).run('INSERT INTO t VALUES (1)')
  const file = await mounted.create('file')
  await file.write(0, [Buffer.from('kept')])
  await file.sync()
  await file.write(4, [Buffer.from(' and lost')])
  disk.cutPower()
  assert.equal(String(await (await mounted.open('file')).read(0, 100)), 'kept')
  const [synced, unsynced] = [open(true), open(false)]
  assert.deepEqual([synced.all('SELECT * FROM t').length, unsynced.all('SELECT * FROM t').length], [1, 0])

  disk.full = true
  await assert.rejects(mounted.create('more'), { code: 'ENOSPC' })
  assert.throws(() => synced.run('INSERT INTO t VALUES (zeroblob(100000))'), /full/)
  disk.close()
})

test('the text that each planted bug changes is still in the product', () => {
  const isGone = ([file, text, replacement]) => {
    const source = readFileSync(join(import.meta.dirname, '../../..', file), 'utf8')
    return source.replace(text, replacement) === source
  }
  assert.deepEqual(plantedBugs.flatMap(({ edits }) => edits).filter(isGone), [])
})
