import { once } from 'node:events'
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http'
import { createServer as createTlsServer } from 'node:https'
import { type AddressInfo, BlockList } from 'node:net'
import type { Duplex } from 'node:stream'
import { messageOf, present, systemCodeOf } from '../../crypto/errors.ts'
import type { Client } from '../../owner-client/index.ts'
import { InvalidError, StrewError } from '../../owner-client/index.ts'
import { within } from '../../platform/clock.ts'
import type { Place } from '../place.ts'
import { bucketInHost, cut } from './request.ts'
import { refuseUnparsed } from './response.ts'
import { S3Service } from './service.ts'

/** No vault's name starts with `-`, so no bucket has this path. */
export const consolePrefix = '/-/'

const maxConnections = 512
const maxPipelinedRequests = 32
const maxHeadBytes = 32 * 1024
const headTimeoutMs = 30_000
/** Longer than clients keep an idle connection, so that they do not send into one that is being closed. */
const keepAliveMs = 120_000
/** How long requests in progress get to finish when the gateway stops, and then to notice that they were cut off. */
const stopGraceMs = 5000

/** Answers every request under `consolePrefix`, and unsigned ones for `/`. It checks Host, Origin and sign-in itself. */
export interface WebConsole {
  handle(request: IncomingMessage, response: ServerResponse): Promise<void> | void
}

export interface GatewayOptions {
  client: Client
  place: Place
  /** Port 0 takes any free one. */
  listen: { host: string; port: number }
  /** PEM text. */
  tls?: { cert: string; key: string } | undefined
  /** Names under which `BUCKET.NAME` is a bucket. `localhost` always is one. */
  domains?: readonly string[] | undefined
  /** Called with all the domains. */
  console?: ((site: { domains: readonly string[] }) => WebConsole) | undefined
}

export interface Gateway extends AsyncDisposable {
  /** The S3 endpoint, with no slash at its end. */
  url: string
  /** Whether other machines can reach it. */
  exposed: boolean
  /** Lets requests in progress finish, for a few seconds. The client stays open. */
  stop(): Promise<void>
}

function isLoopback({ address, family }: AddressInfo): boolean {
  const loopback = new BlockList()
  loopback.addSubnet('127.0.0.0', 8)
  loopback.addAddress('::1', 'ipv6')
  return loopback.check(address, family === 'IPv6' ? 'ipv6' : 'ipv4')
}

function isForConsole({ method, url = '', headers }: IncomingMessage, domains: readonly string[]): boolean {
  if (bucketInHost(headers.host, domains)) return false
  const [path, query] = cut(url, '?')
  const isSigned = headers.authorization !== undefined || /(^|&)(X-Amz-|AWSAccessKeyId)/.test(query)
  return path.startsWith(consolePrefix) || (path === '/' && (method === 'GET' || method === 'HEAD') && !isSigned)
}

function newServer(tls: GatewayOptions['tls']): Server {
  // An upload may take hours, so a body is bounded by its pauses and not by `requestTimeout`.
  const options = { maxHeaderSize: maxHeadBytes, headersTimeout: headTimeoutMs, requestTimeout: 0 }
  try {
    const server = tls ? createTlsServer({ ...options, ...tls }) : createServer(options)
    return Object.assign(server, { maxConnections, keepAliveTimeout: keepAliveMs, maxHeadersCount: 0 })
  } catch (error) {
    throw new InvalidError(`cannot use the TLS certificate and key, which must be a pair in PEM: ${messageOf(error)}`)
  }
}

async function listenAt(server: Server, { host, port }: GatewayOptions['listen']): Promise<AddressInfo> {
  try {
    await once(server.listen({ host, port }), 'listening')
    return server.address() as AddressInfo
  } catch (error) {
    const reason = systemCodeOf(error) === 'EADDRINUSE' ? 'another program has the port' : messageOf(error)
    throw new StrewError(`cannot listen on ${host}:${port}: ${reason}. Choose another address with --listen.`)
  }
}

/** Serves the client's vaults as S3 buckets. What goes wrong on the way reaches the place's `warn`. */
export async function startGateway({ client, place, listen, tls, ...options }: GatewayOptions): Promise<Gateway> {
  const { clock, warn } = place
  const domains = ['localhost', ...(options.domains ?? []).map((domain) => domain.toLowerCase())]
  const server = newServer(tls)
  await using undo = new AsyncDisposableStack()
  const service = undo.use(new S3Service(client, place, domains))
  const address = await listenAt(server, listen)
  undo.defer(() => void server.close())
  const host = address.family === 'IPv6' ? `[${address.address}]` : address.address
  const url = `${tls ? 'https' : 'http'}://${host}:${address.port}`
  const webConsole = options.console?.({ domains })
  undo.move()

  const running = new Set<Promise<unknown>>()
  const latest = new WeakMap<Duplex, ServerResponse>()
  const route = async (request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean) => {
    if (!webConsole || !isForConsole(request, domains)) return service.serve(request, response, awaitsContinue)
    if (awaitsContinue) response.writeContinue()
    return webConsole.handle(request, response)
  }
  const begin = (request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean) => {
    latest.set(request.socket, response)
    const routed = route(request, response, awaitsContinue).catch((error: unknown) => {
      warn({ message: `a request failed: ${messageOf(error)}` })
      response.destroy()
    })
    const closed = new Promise((resolve) => response.once('close', resolve))
    const done: Promise<unknown> = Promise.all([routed, closed]).then(() => running.delete(done))
    running.add(done)
  }
  // A connection's requests run one at a time. Node gives a pipelined response its socket when its turn comes.
  const pipelined = new WeakMap<Duplex, number>()
  const accept = (awaitsContinue: boolean) => (request: IncomingMessage, response: ServerResponse) => {
    const { socket } = request
    if (response.socket) return begin(request, response, awaitsContinue)
    pipelined.set(socket, (pipelined.get(socket) ?? 0) + 1)
    if (present(pipelined.get(socket)) > maxPipelinedRequests) socket.destroy()
    response.once('socket', () => {
      pipelined.set(socket, present(pipelined.get(socket)) - 1)
      begin(request, response, awaitsContinue)
    })
  }
  server.on('request', accept(false)).on('checkContinue', accept(true))
  server.on('clientError', (error, socket) => refuseUnparsed(error, socket, latest.get(socket)))
  server.on('error', (error) => warn({ message: `cannot accept a connection: ${error.message}` }))
  const sockets = new Set<Duplex>()
  server.on('connection', (socket) => sockets.add(socket.once('close', () => sockets.delete(socket))))

  const settled = () => within(clock, stopGraceMs, undefined, () => Promise.all(running)).catch(() => {})
  const shutDown = async () => {
    server.close()
    await settled()
    for (const socket of sockets) socket.destroy()
    await settled()
    service[Symbol.dispose]()
  }
  let stopping: Promise<void> | undefined
  const stop = () => {
    stopping ??= shutDown()
    return stopping
  }
  return { url, exposed: !isLoopback(address), stop, [Symbol.asyncDispose]: stop }
}
