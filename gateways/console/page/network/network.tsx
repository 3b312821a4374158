import type { ComponentChildren } from 'preact'
import { useState } from 'preact/hooks'
import type { Health, VaultView, Whereabouts } from '../../api.ts'
import { searchVault } from '../files/listing.ts'
import { SearchBox } from '../files/search-box.tsx'
import { counted, nameOf, sizeText } from '../format.ts'
import { CallError, call, type Loaded, useCall, useLoaded } from '../gateway.ts'
import { Await, Button, Name, Note, Problem, type Tone, When } from '../parts.tsx'
import { go, hrefOf, type Route } from '../route.ts'
import { Healing } from './healing.tsx'
import { NetworkMap } from './map.tsx'
import { mergePeers, PeerTable } from './peers.tsx'
import { Repairs } from './repairs.tsx'
import { Survival } from './survival.tsx'

const watchEveryMs = 1500
const maxSuggestions = 5

const verdicts = {
  healthy: { title: 'Healthy', tone: 'good' },
  degraded: { title: 'Degraded', tone: 'warn' },
  unreadable: { title: 'Unreadable just now', tone: 'bad' },
} as const

function Figure(props: { label: string; value: ComponentChildren; tone?: Tone; children: ComponentChildren }) {
  return (
    <div class={`card figure ${props.tone ?? ''}`}>
      <small>{props.label}</small>
      <strong>{props.value}</strong>
      <small>{props.children}</small>
    </div>
  )
}

function Figures({ vault, health }: { vault: VaultView; health: Health }) {
  const { title, tone } = verdicts[health.health]
  const { survivesPeers, survivesZones, ailing, reading, writing } = health
  const isShort = health.sharesProved < vault.keyServers.length
  const zones = survivesZones < survivesPeers ? `, and ${counted(survivesZones, 'whole zone')}` : ''
  return (
    <div class="figures">
      <Figure label="This vault" value={title} tone={tone}>
        {tone === 'bad'
          ? 'Too few sound peers answer'
          : `Can lose ${counted(survivesPeers, 'more storage peer')}${zones}`}
        <br />
        {writing.possible
          ? `Writes survive the loss of ${counted(writing.survivesPeers, 'storage peer')}`
          : 'Writes are refused'}
        {ailing.length > 0 && <br />}
        {ailing.length > 0 && `At fault: ${ailing.join(', ')}`}
      </Figure>
      <Figure
        label="Key servers"
        value={`${health.keyServersUp} of ${vault.keyServers.length} answer`}
        {...(isShort && { tone: reading.survivesKeyServers > 0 ? 'warn' : 'bad' })}
      >
        {counted(health.sharesProved, 'share')} proved, {vault.threshold} needed to open it
        <br />
        {reading.possible && `Can lose ${reading.survivesKeyServers} more`}
        {writing.possible &&
          writing.survivesKeyServers < reading.survivesKeyServers &&
          `, and ${writing.survivesKeyServers} for writes`}
      </Figure>
      <Figure label="Stored" value={sizeText(health.dataBytes)}>
        {sizeText(health.storedBytes)} on the peers
      </Figure>
      <Figure label="Last audit" value={health.lastAuditMs ? <When timeMs={health.lastAuditMs} /> : 'Not yet'}>
        {health.auditor ? (
          <>
            Watched by <Name text={health.auditor} />
          </>
        ) : (
          'It has no auditor'
        )}
      </Figure>
    </div>
  )
}

function FileChooser({ vault, here }: { vault: string; here: Route }) {
  const [text, setText] = useState('')
  const found = useLoaded(text || undefined, (signal) => searchVault(vault, text, undefined, signal))
  return (
    <>
      <SearchBox label="Find a file" text={text} results=".suggestions a" onSearch={setText} />
      {text ? (
        <Await loaded={found} rows={2}>
          {({ entries }) => {
            const files = entries.filter(({ kind }) => kind === 'file').slice(0, maxSuggestions)
            return (
              <div class="suggestions">
                {files.map(({ path }) => (
                  <a key={path} href={hrefOf({ ...here, file: path })}>
                    <Name text={path} />
                  </a>
                ))}
                {files.length === 0 && <p class="muted">No file matches.</p>}
              </div>
            )
          }}
        </Await>
      ) : (
        <p class="muted">Choose a file to see where its pieces lie and how many losses it survives.</p>
      )}
    </>
  )
}

function ChosenFile({
  vault,
  here,
  whereabouts,
}: {
  vault: VaultView
  here: Route
  whereabouts: Loaded<Whereabouts | undefined>
}) {
  return (
    <section class="card" aria-label="Chosen file">
      <h2>
        {here.file ? <Name text={nameOf(here.file)} /> : 'Follow a file'}
        {here.file && (
          <Button
            icon="close"
            label="Choose another file"
            look="quiet"
            onPress={() => go({ ...here, file: undefined })}
          />
        )}
      </h2>
      {here.file ? (
        <Await loaded={whereabouts} rows={3}>
          {(found) => found && <Survival whereabouts={found} k={vault.k} maxSegments={2} />}
        </Await>
      ) : (
        <FileChooser vault={vault.id} here={here} />
      )}
    </section>
  )
}

async function locateNewest(at: { vault: string; path: string }, signal: AbortSignal): Promise<Whereabouts> {
  const [newest] = (await call('versions', at, signal)).versions
  if (newest?.kind !== 'file') throw new CallError('not-found', 'The vault has no such file now.')
  return call('locate', { ...at, version: newest.version }, signal)
}

export function Network({ vault, here }: { vault: VaultView | undefined; here: Route }) {
  const surveyed = useCall('peers', {}, watchEveryMs)
  const { value: health, error } = useCall('health', vault && { vault: vault.id }, watchEveryMs)
  const at = vault && here.file ? { vault: vault.id, path: here.file } : undefined
  const whereabouts = useLoaded(at, async (signal) => at && locateNewest(at, signal), watchEveryMs)
  const holders = at
    ? whereabouts.value?.holders
    : health?.holdings.filter(({ pieces }) => pieces > 0).map(({ peer }) => peer)
  return (
    <section class="pane network">
      <Await loaded={surveyed} rows={8}>
        {(found) => {
          const peers = mergePeers(found, health)
          return (
            <>
              {error && !surveyed.error && <Problem error={error} />}
              {vault && health && <Figures vault={vault} health={health} />}
              <div class={vault ? 'picture with-side' : 'picture'}>
                <figure class="card">
                  <NetworkMap
                    peers={peers}
                    holders={new Set(holders)}
                    keyServers={vault?.keyServers ?? []}
                    repairs={health?.repairs ?? []}
                  />
                  <figcaption class="legend">
                    {vault && <span class="holds">Holds {at ? 'this file' : 'this vault'}</span>}
                    {vault && <span class="keys">Holds a key share</span>}
                    <span class="unreachable">Unreachable</span>
                    <span class="refused">Refused</span>
                  </figcaption>
                </figure>
                {vault && (
                  <div class="side">
                    <ChosenFile vault={vault} here={here} whereabouts={whereabouts} />
                    <section class="card">
                      <h2>Repairs</h2>
                      {health && <Repairs repairs={health.repairs} peers={peers} />}
                    </section>
                    <section class="card">
                      <h2>Key servers</h2>
                      {health && <Healing healing={health.healing} />}
                    </section>
                  </div>
                )}
              </div>
              {health?.warnings.map((warning) => (
                <Note key={warning} tone="warn">
                  {warning}
                </Note>
              ))}
              <div class="card flush">
                <PeerTable peers={peers} />
              </div>
            </>
          )
        }}
      </Await>
    </section>
  )
}
