import assert from 'node:assert/strict'
import { once } from 'node:events'
import { connect } from 'node:net'
import { test } from 'node:test'
import { setTimeout as delay } from 'node:timers/promises'
import { equalBytes } from '../../../crypto/bytes.ts'
import { peerIdOf } from '../../../crypto/ids.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { maxRequestBytes } from '../../../network/host/calls/allowance.ts'
import { maxOpenCalls } from '../../../network/host/calls/outgoing-calls.ts'
import { tickMs } from '../../../network/host/connections/session.ts'
import { maxSessionsOf } from '../../../network/host/connections/sessions.ts'
import { handshakeLimitMs, maxUnprovenConnections } from '../../../network/host/handshake/lobby.ts'
import { makeInvitation } from '../../../network/membership/invitation.ts'
import { maxBodyBytes, maxHeadBytes } from '../../../network/transport.ts'
import { freezablePeer } from './proxy.ts'
import { ask, eventually, hastyClock, message, newKey, patience, testNetwork, textOf } from './test-network.ts'

const mebibyte = systemRandom(2 ** 20)
const unavailable = (reason) => ({ name: 'UnavailableError', message: reason })
const portOf = ({ host }) => Number(host.addresses()[0].split('/')[4])

test('calls', async (t) => {
  const network = await testNetwork(t)
  const peer = await network.peer()
  const client = await network.client()
  const call = (service, request = message(), signal = patience(), from = client) =>
    from.host.transport.call(peer.id, service, request, signal)

  await t.test('of every size, all at once, each get their own answer', async () => {
    const sizes = [0, 1, 16_384, 16_385, 65_519, 262_064, 2 ** 20, maxBodyBytes, maxBodyBytes, ...Array(600).fill(100)]
    const calls = sizes.map(async (size, index) => {
      const body = systemRandom(size)
      const answer = await call('echo', message(`${index}`, [body.subarray(0, 7), body.subarray(7)]))
      assert.equal(textOf(answer), `client ${index}`)
      assert.ok(equalBytes(answer.body, body))
    })
    await Promise.all(calls)
  })

  await t.test('of the greatest size can open a stream, and longer ones are refused', async () => {
    await peer.host.transport.serve('sizes', async ({ head, body }) =>
      head.length > 0 ? message(`${head.length} ${body.length}`) : message('', [Buffer.alloc(maxBodyBytes + 1)]),
    )
    const greatest = { head: Buffer.alloc(maxHeadBytes), body: [Buffer.alloc(maxBodyBytes)] }
    assert.equal(textOf(await call('sizes', greatest)), `${maxHeadBytes} ${maxBodyBytes}`)
    await assert.rejects(call('sizes', message('', [Buffer.alloc(maxBodyBytes + 1)])), { name: 'InvalidError' })
    await assert.rejects(call('sizes'), unavailable(/body is over 4.0 MiB/))
  })

  await t.test("that are cancelled abort the handler's signal, and leave the stream usable", async () => {
    const signals = []
    await peer.host.transport.serve('wait', async (request, _, signal) => {
      if (textOf(request) === 'now') return message('done')
      signals.push(signal)
      await once(signal, 'abort')
      return message('late', [mebibyte])
    })
    const controller = new AbortController()
    const calls = Array.from({ length: maxOpenCalls + 10 }, () => call('wait', message(), controller.signal))
    await eventually(() => signals.length > 32)
    controller.abort(new Error('enough'))
    await Promise.all(calls.map((cancelled) => assert.rejects(cancelled, /enough/)))
    assert.equal(textOf(await call('wait', message('now'))), 'done')
    assert.ok(signals.every(({ aborted }) => aborted))

    const leaving = await network.client()
    const cutShort = assert.rejects(call('wait', message(), patience(), leaving), unavailable(/this host has stopped/))
    await eventually(() => !signals.at(-1).aborted)
    await leaving.host.stop()
    await Promise.all([cutShort, eventually(() => signals.at(-1).aborted)])
  })

  await t.test('to a service that is not served, or no longer, say so', async () => {
    await assert.rejects(call('later', message('', [mebibyte])), unavailable('it does not serve /strew/later/1'))
    const stop = await peer.host.transport.serve('later', async () => message('here'))
    assert.equal(textOf(await call('later')), 'here')
    await stop()
    await assert.rejects(call('later'), unavailable(/service stopped|does not serve/))
    assert.equal(peer.host.directory.known(peer.id).state, 'ready')
  })

  await t.test('to the host itself run the local handler', async () => {
    assert.equal(await ask(peer, peer), 'peer hello')
  })

  await t.test("of one user are held back at the user's allowance, while other users are served", async () => {
    let heldBytes = 0
    const release = Promise.withResolvers()
    await peer.host.transport.serve('hold', async (request) => {
      if (textOf(request) === 'now') return message('done')
      heldBytes += request.body.length
      await release.promise
      return message()
    })
    const userKey = newKey()
    const devices = await Promise.all([1, 2, 3, 4].map(() => network.client({ userKey })))
    const flood = devices.flatMap((device) =>
      Array.from({ length: 20 }, () => call('hold', message('', [mebibyte]), patience(), device)),
    )
    await eventually(() => heldBytes >= maxRequestBytes - 4 * 2 ** 20)
    assert.equal(textOf(await call('hold', message('now', [mebibyte]))), 'done')
    await delay(200)
    assert.ok(heldBytes <= maxRequestBytes, `${heldBytes} bytes`)
    release.resolve()
    await Promise.all(flood)
    assert.equal(heldBytes, 80 * 2 ** 20)
  })

  await t.test('from two hosts with one device key and one folder do not disturb each other', async () => {
    const twin = await network.client({ disk: network.disk() })
    const other = await network.start(twin.options)
    assert.deepEqual(await Promise.all([ask(twin, peer), ask(other, peer)]), ['client hello', 'client hello'])
    await other.host.stop()
    assert.equal(await ask(twin, peer), 'client hello')
  })

  await t.test('get through although idle sockets have filled the lobby', async () => {
    let closed = 0
    const sockets = []
    while (sockets.length < maxUnprovenConnections + 20) {
      const socket = connect(portOf(peer), '127.0.0.1').on('error', () => {})
      sockets.push(socket.on('close', () => closed++))
      await once(socket, 'connect')
    }
    await eventually(() => closed >= 20)
    assert.equal(await ask(await network.client(), peer), 'client hello')
    for (const socket of sockets) socket.destroy()
  })

  await t.test("from one invitation's guests are turned away past their share of connections", async () => {
    const { token } = makeInvitation(network.authority, { network: network.card, authorityAddresses: [] }, systemRandom)
    for (let i = 0; i < maxSessionsOf.guest; i++) await ask(await network.guest({ token }), peer)
    await assert.rejects(ask(await network.guest({ token }), peer), unavailable(/may hold only 32 connections/))
  })
})

test('a dead peer fails with a short reason, and is reached again wherever it restarts', async (t) => {
  const network = await testNetwork(t)
  const [, peer] = await network.peers(2, () => ({ disk: network.disk() }))
  const client = await network.client()
  assert.equal(await ask(client, peer), 'client hello')
  const listen = [`/ip4/127.0.0.1/tcp/${portOf(peer)}`]

  await peer.host.stop()
  await eventually(() => !client.host.connections().some(({ id }) => id === peer.id))
  await assert.rejects(ask(client, peer), unavailable('connection refused'))
  assert.equal(client.host.directory.known(peer.id).state, 'unreachable')
  await network.restart(peer, { listen })
  assert.equal(await ask(client, peer), 'client hello')
  assert.equal(client.host.directory.known(peer.id).state, 'ready')

  await network.restart(peer, { listen: ['/ip4/127.0.0.1/tcp/0'] })
  assert.equal(await ask(client, peer), 'client hello')
  await assert.rejects(ask(client, { id: peerIdOf(newKey().publicKey) }), unavailable('no peer knows its address'))
})

test('a call on a connection that a reboot has made stale goes through on a new one', async (t) => {
  const network = await testNetwork(t)
  const peer = await freezablePeer(t, network)
  const client = await network.client()
  await ask(client, peer)
  await ask(client, peer)
  peer.proxy.forget()
  assert.equal(await ask(client, peer), 'client hello')
  assert.equal(client.accepted.length, 2)
})

test('a connection that only served to find peers is closed when idle, and one that was used is kept', async (t) => {
  const network = await testNetwork(t)
  const [, second] = await network.peers(2)
  const clock = hastyClock()
  const client = await network.client({ clock })
  await client.host.directory.survey()
  await ask(client, second)
  assert.equal(client.host.connections().length, 2)
  for (let tick = 0; tick < 6; tick++) clock.skip(tickMs)
  await eventually(() => client.host.connections().length === 1)
  assert.equal(client.host.connections()[0].id, second.id)
})

test('a socket that never finishes the handshake is closed', async (t) => {
  const clock = hastyClock()
  const peer = await (await testNetwork(t)).peer({ clock })
  const socket = connect(portOf(peer), '127.0.0.1').on('error', () => {})
  socket.write('\x13/multistream/1.0.0\n')
  await once(socket, 'data')
  clock.skip(handshakeLimitMs)
  await eventually(() => socket.destroyed)
})

test('a port that is taken, and a malformed address, are named', async (t) => {
  const network = await testNetwork(t)
  const peer = await network.peer()
  await assert.rejects(network.peer({ listen: [`/ip4/127.0.0.1/tcp/${portOf(peer)}`] }), unavailable(/EADDRINUSE/))
  await assert.rejects(network.peer({ listen: ['127.0.0.1:80'] }), /is not a multiaddr/)
  await assert.rejects(network.client({ network: { ...network.card, bootstrap: ['/ip4/127.0.0.1'] } }), /\/p2p\//)
})
