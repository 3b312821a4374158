import assert from 'node:assert/strict'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { test } from 'node:test'
import { setImmediate as turn } from 'node:timers/promises'
import { systemClock, within } from '../../platform/clock.ts'

test('an answer that came while this process was held up is not taken for a timeout', async () => {
  await using server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const near = connect(server.address().port, '127.0.0.1')
  const [[far]] = await Promise.all([once(server, 'connection'), once(near, 'connect')])
  try {
    await turn()
    const answer = within(systemClock, 50, undefined, () => once(near, 'data'))
    far.write('here')
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 400)
    assert.equal(String(await answer), 'here')
  } finally {
    for (const socket of [near, far]) socket.destroy()
  }
})
