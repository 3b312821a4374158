import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setImmediate as turn } from 'node:timers/promises'
import { StreamMessageEvent } from '@libp2p/interface'
import fc from 'fast-check'
import { Uint8ArrayList } from 'uint8arraylist'
import { DeniedError, InvalidError, UnavailableError } from '../../../crypto/errors.ts'
import { encodeRecord } from '../../../crypto/record.ts'
import { Allowance, maxFreshHandlers } from '../../../network/host/calls/allowance.ts'
import { encodeFrame, FrameReader, frameKinds } from '../../../network/host/calls/frames.ts'
import { IncomingCalls } from '../../../network/host/calls/incoming-calls.ts'
import { receive } from '../../../network/host/handshake/handshake.ts'
import { Wire } from '../../../network/host/handshake/wire.ts'
import { muxerFactory, windowBytes } from '../../../network/host/libp2p/muxer.ts'
import { systemClock } from '../../../platform/clock.ts'
import { altered, damaged, fuzz, noise, typed } from '../../support/fuzz.ts'

/** A stream that the test feeds, and that takes what it is sent only while `writableNeedsDrain` is false. */
class FakeStream extends EventTarget {
  status = 'open'
  readStatus = 'readable'
  writeStatus = 'writable'
  writableNeedsDrain = false
  writeBufferLength = 0
  sentBytes = 0
  log = Object.assign(() => {}, { newScope: () => this.log, trace() {}, error() {} })

  feed(bytes) {
    if (this.status === 'open') this.dispatchEvent(new StreamMessageEvent(new Uint8ArrayList(bytes)))
  }

  send(data) {
    this.sentBytes += data.length
  }

  abort(error) {
    this.status = 'aborted'
    this.error = error
    this.dispatchEvent(new Event('close'))
  }
}

function read(parts) {
  const [stream, frames, failures] = [new FakeStream(), [], []]
  new FrameReader(stream, {
    admit: ({ id }) => (id % 5 === 0 ? 'skip' : 'keep'),
    receive: ({ id }, { head, body }) => frames.push([id, Uint8Array.from(head), Uint8Array.from(body)]),
    fail: (error) => failures.push(error),
  })
  for (const part of parts) stream.feed(part)
  return { stream, frames, failures }
}

const request = (id) => Buffer.concat(encodeFrame(frameKinds.request, id, { head: Buffer.from('x'), body: [] }))

test('frames come out whole however the stream cuts them', async () => {
  const frames = fc.array(fc.tuple(fc.nat(2 ** 32 - 1), fc.uint8Array(), fc.uint8Array()))
  const property = fc.property(frames, fc.infiniteStream(fc.integer({ min: 1, max: 40 })), (sent, lengths) => {
    const bytes = Buffer.concat(sent.flatMap(([id, head, body]) => encodeFrame(1, id, { head, body: [body] })))
    const parts = []
    for (let at = 0; at < bytes.length; at += parts.at(-1).length)
      parts.push(bytes.subarray(at, at + lengths.next().value))
    assert.deepEqual(
      read(parts).frames,
      sent.filter(([id]) => id % 5 !== 0),
    )
  })
  await fuzz(property, 300)
})

test('damaged frames and noise are read, or reset the stream with a typed error', async () => {
  const streams = fc.oneof(damaged(Buffer.concat([1, 2, 5, 6].map(request))), noise)
  const property = fc.property(streams, (bytes) => {
    const { stream, failures } = read([bytes])
    failures.forEach(typed)
    assert.equal(stream.status, failures.length > 0 ? 'aborted' : 'open')
  })
  await fuzz(property, 200)
})

test('a frame that claims gigabytes resets the stream before anything is allocated', () => {
  for (const at of [5, 9]) {
    const header = Buffer.alloc(13, 0)
    header.writeUInt32BE(2 ** 32 - 1, at)
    const { stream, failures } = read([header])
    assert.equal(stream.status, 'aborted')
    assert.match(failures[0].message, /is over/)
  }
})

test('a yamux frame longer than the window ends the connection at its header', () => {
  const connection = new FakeStream()
  muxerFactory(false, () => {}).createStreamMuxer(connection)
  const header = (length) => Buffer.from(`0000000000000001${length.toString(16).padStart(8, '0')}`, 'hex')
  connection.feed(Buffer.concat([header(20), Buffer.alloc(20, 255), header(windowBytes + 1).subarray(0, 10)]))
  assert.equal(connection.status, 'open')
  connection.feed(header(windowBytes + 1).subarray(10))
  assert.match(connection.error.message, /longer than the window/)
})

test('a caller that does not read its answers stops being served, until it does', async () => {
  const stream = Object.assign(new FakeStream(), { writableNeedsDrain: true })
  const answer = { head: Buffer.alloc(0), body: [Buffer.alloc(2 ** 20)] }
  let answered = 0
  const respond = async () => {
    answered++
    return answer
  }
  new IncomingCalls(stream, respond, new Allowance({ ...systemClock, elapsed: () => 0 }))
  for (let id = 1; id <= 200; id++) stream.feed(request(id))
  await turn()
  assert.ok(answered <= maxFreshHandlers + 8, `${answered} answers are in memory`)
  stream.writableNeedsDrain = false
  stream.dispatchEvent(new Event('drain'))
  await turn()
  assert.equal(stream.sentBytes, 200 * (2 ** 20 + 13))
})

test('any bytes in place of a handshake message give a typed error', async () => {
  const policy = { type: 'policy', policy: { body: Buffer.alloc(9), signature: Buffer.alloc(64) } }
  const messages = fc.oneof(noise, damaged(encodeRecord(policy)), altered(policy).map(encodeRecord))
  const property = fc.asyncProperty(messages, fc.boolean(), async (bytes, framed) => {
    const stream = new FakeStream()
    const reading = receive(new Wire(stream, { leftBytes: 0 }, new AbortController().signal), 'hello')
    stream.feed(framed ? Buffer.concat([Uint8Array.of(0, 0, bytes.length >> 8, bytes.length), bytes]) : bytes)
    stream.abort()
    await assert.rejects(reading, (error) =>
      [InvalidError, UnavailableError, DeniedError].some((type) => error instanceof type),
    )
  })
  await fuzz(property, 500)
})

test('a handshake of a newer format is refused by name', async () => {
  const stream = new FakeStream()
  const reading = receive(new Wire(stream, { leftBytes: 0 }, new AbortController().signal), 'hello')
  stream.feed(Buffer.from('000000038202a0', 'hex'))
  await assert.rejects(reading, /the handshake has format 2/)
})

test('hosts that have shown no papers share one budget, and get it back', () => {
  const budget = { leftBytes: 2 ** 20 }
  const streams = [new FakeStream(), new FakeStream(), new FakeStream()]
  const wires = streams.map((stream) => new Wire(stream, budget, new AbortController().signal))
  for (const [index, length] of [2 ** 20, 2 ** 20, 1000].entries()) streams[index].feed(Buffer.alloc(length))
  assert.deepEqual(
    streams.map(({ status }) => status),
    ['open', 'aborted', 'open'],
  )
  for (const wire of wires) wire.trust()
  assert.equal(budget.leftBytes, 2 ** 20)
})
