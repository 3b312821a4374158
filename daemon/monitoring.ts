import { once } from 'node:events'
import { createServer } from 'node:http'
import { messageOf, StrewError } from '../crypto/errors.ts'

const maxConnections = 32
const requestTimeoutMs = 5000

export interface Monitored {
  /** In Prometheus's text format. */
  metrics(): string
  /** What keeps the peer from doing its work. Empty when it is healthy. */
  faults(): string[]
}

/** Serves `/metrics`, and `/health` with status 200 or 503. */
export async function serveMonitoring(at: { host: string; port: number }, daemon: Monitored): Promise<Disposable> {
  const server = createServer({ requestTimeout: requestTimeoutMs }, (request, response) => {
    const reply = (status: number, type: string, body: string) =>
      response.writeHead(status, { 'content-type': `${type}; charset=utf-8` }).end(body)
    const path = request.url?.split('?')[0]
    if (request.method !== 'GET' && request.method !== 'HEAD') return reply(405, 'text/plain', 'Use GET.\n')
    if (path === '/metrics') return reply(200, 'text/plain; version=0.0.4', daemon.metrics())
    if (path !== '/health') return reply(404, 'text/plain', 'This server has /metrics and /health.\n')
    const faults = daemon.faults()
    const healthy = faults.length === 0
    return reply(healthy ? 200 : 503, 'application/json', `${JSON.stringify({ healthy, faults })}\n`)
  })
  server.maxConnections = maxConnections
  server.timeout = requestTimeoutMs
  try {
    await once(server.listen(at), 'listening')
  } catch (error) {
    throw new StrewError(`cannot serve metrics: ${messageOf(error)}. Change \`metrics\` in node.toml.`)
  }
  return {
    [Symbol.dispose]() {
      server.close().closeAllConnections()
    },
  }
}
