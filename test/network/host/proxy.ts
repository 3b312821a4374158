import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/** A TCP proxy on loopback. Frozen, it accepts connections and passes nothing on, as a stopped process does. */
export async function freezableProxy(t) {
  const pairs = new Set()
  const flow = ([a, b]) => {
    a.pipe(b)
    b.pipe(a)
  }
  let frozen = false
  const server = createServer({ noDelay: true }, (near) => {
    const pair = [near, connect({ port: proxy.targetPort, host: '127.0.0.1', noDelay: true })]
    pairs.add(pair)
    near.pause().on('data', ({ length }) => (proxy.bytes += length))
    for (const socket of pair) {
      socket.on('error', () => {})
      socket.on('close', () => {
        pairs.delete(pair)
        for (const end of pair) end.destroy()
      })
    }
    if (!frozen) flow(pair)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.after(() => {
    server.close()
    for (const socket of [...pairs].flat()) socket.destroy()
  })
  const proxy = {
    address: `/ip4/127.0.0.1/tcp/${server.address().port}`,
    targetPort: 0,
    /** Sent towards the target. */
    bytes: 0,
    freeze() {
      frozen = true
      for (const socket of [...pairs].flat()) socket.unpipe().pause()
    },
    /** As after a reboot: the next byte on each open connection is answered with a reset. */
    forget() {
      for (const [near] of pairs)
        near
          .unpipe()
          .once('data', () => near.resetAndDestroy())
          .resume()
    },
    thaw() {
      frozen = false
      for (const pair of pairs) flow(pair)
    },
  }
  return proxy
}

/** A loopback port that was free a moment ago. */
export async function freePort(host = '127.0.0.1') {
  const server = createServer()
  await once(server.listen(0, host), 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

/** A peer that others reach through a proxy that can be frozen. */
export async function freezablePeer(t, network, options = {}) {
  const proxy = await freezableProxy(t)
  proxy.targetPort = await freePort()
  const listen = [`/ip4/127.0.0.1/tcp/${proxy.targetPort}`]
  const peer = await network.peer({ listen, announceAddresses: [proxy.address], ...options })
  return Object.assign(peer, { proxy })
}
