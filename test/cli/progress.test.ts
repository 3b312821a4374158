import assert from 'node:assert/strict'
import { test } from 'node:test'
import { print, tell } from '../../cli/output.ts'
import { progressBar } from '../../cli/progress.ts'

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
