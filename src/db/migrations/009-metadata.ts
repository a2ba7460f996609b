export const metadata = `
-- A monthly limit also has rate_limit_seconds at 31 days, which is how a replica of schema 6 applies it.
alter table machine_users add metadata text, add rate_limit_monthly boolean;
alter table executions add traceparent text;
`;
