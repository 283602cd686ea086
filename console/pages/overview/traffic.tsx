import type { VNode } from 'preact'
import { useLoad } from '../../client/use-load'
import { Await, Card, Empty } from '../../ui/basics'
import { Chart } from '../../ui/chart'
import { rounded } from '../../ui/words'

interface Step {
  time: string
  received: number
  sent: number
  connections: number
}

type Tones = Partial<Record<Exclude<keyof Step, 'time'>, string>>

function Plot({ title, steps, tones }: { title: string; steps: Step[]; tones: Tones }): VNode {
  if (steps.length < 2) return <Empty>The server has just started. The plot begins in a few seconds.</Empty>
  return (
    <Chart
      description={`${title} over time`}
      height={140}
      scale={tones.connections ? 'counts' : 'rates'}
      times={steps.map(({ time }) => Date.parse(time) / 1000)}
      series={Object.entries(tones).map(([label, tone]) => ({
        ...{ label, tone },
        values: steps.map((step) => step[label as keyof Tones]),
      }))}
    />
  )
}

export function Traffic({ hours }: { hours: string }): VNode | null {
  const loaded = useLoad<Step[]>(`/overview/traffic?hours=${hours}`, { everyMs: 5000 })
  // The server keeps no more.
  const period = Number(hours) > 24 ? ', last 24 hours' : ''
  const last = loaded.body?.at(-1)
  return (
    <div class="columns">
      <Card
        title={`Messages a second${period}`}
        actions={last && <span class="muted">{`${rounded(last.received)} in, ${rounded(last.sent)} out`}</span>}
      >
        <Await loaded={loaded}>
          {(steps) => <Plot title="Messages" steps={steps} tones={{ received: 'accent', sent: 'second' }} />}
        </Await>
      </Card>
      <Card
        title={`Connections${period}`}
        actions={last && <span class="muted">{last.connections.toLocaleString()}</span>}
      >
        <Await loaded={loaded}>
          {(steps) => <Plot title="Connections" steps={steps} tones={{ connections: 'accent' }} />}
        </Await>
      </Card>
    </div>
  )
}
