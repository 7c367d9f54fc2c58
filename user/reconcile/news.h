/* Tells the log what a plan changes. */
#pragma once

#include "reconcile/jobs.h"

/* Call it before the plan is noted as published. */
void news_log_plan(const struct revision *revision, const struct plan *plan);
/* Call it once the table is in force. */
void news_log_table(const struct job *job);
