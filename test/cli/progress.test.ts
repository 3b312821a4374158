import assert from 'node:assert/strict'
import { test } from 'node:test'
import { print, tell } from '../../cli/output.ts'
import { progressBar, progressLine } from '../../cli/progress.ts'

test('a result or a warning never lands on the line of a progress bar', (t) => {
  const { isTTY } = process.stderr
  process.stderr.isTTY = true
  let nowMs = 0
  t.mock.method(performance, 'now', () => (nowMs += 1000))
  let screen = ''
  for (const stream of [process.stdout, process.stderr])
    t.mock.method(stream, 'write', (text: string) => (screen += text))

  const bar = progressBar('auditing')
  for (const say of [tell, print]) {
    bar.onProgress?.(1)
    say('a line')
  }
  t.mock.restoreAll()
  process.stderr.isTTY = isTTY

  assert.match(screen, /auditing/)
  const shown = screen.split('\n').map((line) => line.split('\r\x1b[K').at(-1))
  assert.deepEqual(shown, ['a line', 'a line', ''])
})

const quarter = { elapsedMs: 30_000, bytes: 2 ** 28, totalBytes: 2 ** 30, files: 1200, totalFiles: 10_000 }

test('a long transfer shows the time left and the count of files, in a narrow terminal too', () => {
  assert.equal(
    progressLine('storing', quarter, 119),
    'storing [######..................] 25%, 256.0 MiB of 1.0 GiB, 1200 of 10000 files, 8.5 MiB/s, 1m 30s left',
  )
  for (let width = 45; width < 119; width++) {
    const line = progressLine('storing', quarter, width)
    assert.match(line, /1200 of 10000 files, .*1m 30s left$/)
    assert.ok(line.length <= width)
  }
})

test('no time is promised without a total or a rate, and empty files count as progress', () => {
  assert.equal(progressLine('storing', { elapsedMs: 2000, bytes: 2048, files: 0 }, 79), 'storing 2.0 KiB, 1.0 KiB/s')
  for (const change of [{ bytes: 0 }, { elapsedMs: 200 }, { bytes: 2 ** 31 }])
    assert.doesNotMatch(progressLine('storing', { ...quarter, ...change }, 79), /left|NaN|Infinity/)
  assert.match(progressLine('storing', { ...quarter, bytes: 0, totalBytes: 0 }, 79), /12%.*3m 40s left/)
})
