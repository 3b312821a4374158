import assert from 'node:assert/strict'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { test } from 'node:test'
import { freePort } from './proxy.ts'
import { ask, echo, testNetwork, textOf } from './test-network.ts'

test('someone on the path reads nothing of a call, and a bit that they flip never reaches the peer', async (t) => {
  const network = await testNetwork(t)
  const port = await freePort()
  const overheard = []
  let flipNext = false
  const tap = createServer((near) => {
    const far = connect(port, '127.0.0.1')
    near.on('data', (part) => {
      if (flipNext && part.length > 1000) {
        part[500] ^= 1
        flipNext = false
      }
    })
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on('data', (part) => overheard.push(part)).pipe(to)
      from.on('error', () => from.destroy()).on('close', () => to.destroy())
    }
  })
  await once(tap.listen(0, '127.0.0.1'), 'listening')
  t.after(() => tap.close())
  const at = (port) => [`/ip4/127.0.0.1/tcp/${port}`]
  const peer = await network.peer({ listen: at(port), announceAddresses: at(tap.address().port) })
  const received = new Set()
  await peer.host.transport.serve('listener', (request, caller) => {
    received.add(textOf(request))
    return echo(request, caller)
  })
  const client = await network.client()

  const secret = 'a telling phrase '.repeat(200)
  const say = () => ask(client, peer, secret, 'listener')
  assert.equal(await say(), `client ${secret}`)
  const traffic = Buffer.concat(overheard)
  assert.ok(traffic.length > 2 * secret.length)
  assert.ok(!traffic.includes('telling'))

  // The damaged connection ends, and the call goes through on another.
  flipNext = true
  assert.equal(await say(), `client ${secret}`)
  assert.deepEqual([flipNext, [...received], client.accepted.length], [false, [secret], 2])
})
